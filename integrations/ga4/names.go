package ga4

import (
	"regexp"
	"slices"
	"strings"
)

// reserved are the names of the events that only Google's own libraries may send.
var reserved = strings.Fields(`
	ad_activeview ad_click ad_exposure ad_impression ad_query ad_reward adunit_exposure
	app_clear_data app_exception app_install app_remove app_store_refund app_store_subscription_cancel
	app_store_subscription_convert app_store_subscription_renew app_update app_upgrade
	dynamic_link_app_open dynamic_link_app_update dynamic_link_first_open error first_open first_visit in_app_purchase
	notification_dismiss notification_foreground notification_open notification_receive notification_send
	os_update screen_view session_start user_engagement`)

// counterpart is an event as Google's reports know it.
type counterpart struct {
	name string
	// params gives Google's names for properties.
	params map[string]string
	// shown is set if the items were only shown or shared, so that their sum is no value.
	shown bool
}

var (
	listParams      = map[string]string{"list_id": "item_list_id", "category": "item_list_name"}
	promotionParams = map[string]string{"name": "promotion_name", "creative": "creative_name", "position": "creative_slot"}

	viewList        = counterpart{"view_item_list", listParams, true}
	selectItem      = counterpart{"select_item", listParams, true}
	viewPromotion   = counterpart{"view_promotion", promotionParams, true}
	selectPromotion = counterpart{"select_promotion", promotionParams, true}
	addShipping     = counterpart{"add_shipping_info", map[string]string{"shipping_method": "shipping_tier"}, false}
)

// counterparts holds them by an event's name in lower case and without separators. Most
// keys are names in Segment's e-commerce spec, for which we have no type.
var counterparts = map[string]counterpart{
	"productlistviewed": viewList, "viewedproductlist": viewList, "viewedproductcategory": viewList, "viewitemlist": viewList,
	"productclicked": selectItem, "clickedproduct": selectItem, "selectitem": selectItem,
	"promotionviewed": viewPromotion, "viewedpromotion": viewPromotion, "viewpromotion": viewPromotion,
	"promotionclicked": selectPromotion, "clickedpromotion": selectPromotion, "selectpromotion": selectPromotion,
	"checkoutstepcompleted": addShipping, "completedcheckoutstep": addShipping,

	"cartviewed":        {name: "view_cart"},
	"viewedcart":        {name: "view_cart"},
	"productshared":     {"share", map[string]string{"share_via": "method", "product_id": "item_id"}, true},
	"cartshared":        {"share", map[string]string{"share_via": "method", "cart_id": "item_id"}, true},
	"viewsearchresults": {name: "view_search_results", shown: true},
	"addpaymentinfo":    {name: "add_payment_info", params: map[string]string{"payment_method": "payment_type"}},
	"signup":            {name: "sign_up", params: map[string]string{"type": "method"}},
}

// counterpartOf returns the event of that name. Its name is empty if Google would ignore it.
func counterpartOf(name string) counterpart {
	name = nameOf(name)
	lower := strings.ToLower(name)
	if known, found := counterparts[strings.ReplaceAll(lower, "_", "")]; found {
		return known
	}
	if slices.Contains(reserved, lower) {
		return counterpart{}
	}
	return counterpart{name: name}
}

var separators = regexp.MustCompile(`\W+`)

// nameOf returns s as the name of an event or a parameter, or "" if Google would ignore it.
func nameOf(s string) string {
	if strings.ContainsFunc(s, func(r rune) bool { return !isLetter(r) && r != '_' && (r < '0' || r > '9') }) {
		s = separators.ReplaceAllString(s, "_")
	}
	name := cut(strings.Trim(s, "_"), maxNameChars)
	prefix, _, prefixed := strings.Cut(strings.ToLower(name), "_")
	if name == "" || !isLetter(rune(name[0])) || prefixed && (prefix == "ga" || prefix == "google" || prefix == "firebase") {
		return ""
	}
	return name
}

func isLetter(r rune) bool { return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' }

func cut(s string, chars int) string {
	if len(s) <= chars {
		return s
	}
	for i := range s {
		if chars--; chars < 0 {
			return s[:i]
		}
	}
	return s
}

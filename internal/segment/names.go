package segment

import (
	"strings"
	"unicode"

	"github.com/postlude-dev/postlude/event"
)

// normal returns a name without its case and separators, so that "first_name" and
// "firstName" are one name, and so are "Order Completed" and "order_completed".
func normal(name string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsLetter(r) && !unicode.IsDigit(r) {
			return -1
		}
		return unicode.ToLower(r)
	}, name)
}

// types holds the events of Segment's specs, and their aliases, by normal name.
var types = map[string]event.Type{
	"productssearched": event.Search, "searchedproducts": event.Search,
	"productviewed": event.ViewItem, "viewedproduct": event.ViewItem,
	"productadded": event.AddToCart, "addedproduct": event.AddToCart,
	"productremoved": event.RemoveFromCart, "removedproduct": event.RemoveFromCart,
	"productaddedtowishlist": event.AddToWishlist, "addedproducttowishlist": event.AddToWishlist,
	"productreviewed": event.RateItem, "reviewedproduct": event.RateItem,
	"checkoutstarted": event.BeginCheckout, "startedcheckout": event.BeginCheckout, "startedorder": event.BeginCheckout, "orderstarted": event.BeginCheckout,
	"paymentinfoentered": event.AddPaymentInfo, "enteredpaymentinfo": event.AddPaymentInfo,
	"ordercompleted": event.Purchase, "completedorder": event.Purchase,
	"orderrefunded": event.Refund, "refundedorder": event.Refund,
	"signedup": event.SignUp, "signedin": event.Login,
}

// sources holds Meta's action sources by normal name. Its "app" needs details of the
// device that an event does not have.
var sources = map[string]event.Source{
	"website": event.SourceWebsite, "email": event.SourceEmail, "phonecall": event.SourcePhone, "chat": event.SourceChat,
	"physicalstore": event.SourceStore, "systemgenerated": event.SourceSystem, "other": event.SourceOther, "app": event.SourceOther,
}

// destinations gives the service for each beginning of a name that the catalogues of
// Segment and RudderStack have for it.
var destinations = map[string]string{
	"facebook": "meta", "actionsfacebook": "meta", "fbpixel": "meta", "fbconversions": "meta", "metaconversions": "meta", "metapixel": "meta",
	"ga4": "ga4", "googleanalytic": "ga4", "actionsgoogleanalytic": "ga4",
	"piwik": "matomo", "salesmanago": "manago", "projectagora": "projectagora", "advisable": "advisableai",
}

// A table gives, for each field of an event's JSON, the paths in a message that may hold it.
type table map[string]paths

var (
	visitorFields = table{
		"id":         at("anonymousId"),
		"user_id":    at("userId traits.userId traits.id"),
		"ip":         at("context.ip request_ip"),
		"user_agent": at("context.userAgent"),
		"language":   at("context.locale"),
		"email":      at("traits.email"),
		"phone":      at("traits.phone"),
		"first_name": at("traits.firstName"),
		"last_name":  at("traits.lastName"),
		"gender":     at("traits.gender"),
		"birthday":   at("traits.birthday traits.dateOfBirth traits.dob"),
		"city":       at("traits.address.city traits.city"),
		"region":     at("traits.address.state traits.address.region traits.state traits.region"),
		"country":    at("traits.address.country traits.address.countryCode traits.country traits.countryCode"),
		"postcode": at(`traits.address.postalCode traits.address.zip traits.address.zipCode traits.address.postcode
			traits.postalCode traits.zip traits.zipCode traits.postcode`),
	}
	fullName     = at("traits.name")
	cookieFields = table{
		"_fbp": at("properties.fbp context.fbp context.clientIds.fbp"),
		"_fbc": at("properties.fbc context.fbc context.clientIds.fbc"),
	}
	// GA4's ids. Those in context.clientIds are Jitsu's.
	clientID      = at("integrations.ga4.clientId context.externalId.ga4ClientId context.clientIds.ga4.clientId properties.ga_client_id")
	maybeClientID = at("properties.client_id") // or the id of the shop's customer
	sessionID     = at("integrations.ga4.sessionId properties.ga_session_id properties.session_id context.sessionId")
	streams       = at("context.clientIds.ga4.sessionIds context.clientIds.ga4.sessions")

	eventName    = at("event")
	messageID    = at("messageId")
	refundID     = at("properties.refund_id")
	pixelEventID = at("traits.event_id properties.event_id") // The property may also be the shop's own.
	timestamp    = at("timestamp originalTimestamp")
	actionSource = at("properties.action_source traits.action_source")

	trackedPage = table{"url": at("context.page.url properties.url"), "title": at("context.page.title"), "referrer": at("context.page.referrer")}
	viewedPage  = table{
		"url":      at("properties.url context.page.url"),
		"title":    at("properties.title context.page.title name"),
		"referrer": at("properties.referrer context.page.referrer"),
	}
	partsOfURL = at("properties.path properties.search")

	query    = at("properties.query.query properties.query.text properties.query.term properties.query")
	rating   = at("properties.rating")
	currency = at("properties.currency")
	products = at("properties.products")

	orderFields = table{
		"id":       at("properties.order_id properties.transaction_id"),
		"tax":      at("properties.tax"),
		"shipping": at("properties.shipping"),
		"discount": at("properties.discount"),
		"coupon":   at("properties.coupon"),
	}
	// The first of these that a message has gives its amount. Segment's revenue and
	// subtotal leave out shipping and tax.
	orderAmounts  = []table{{"total": at("properties.total")}, {"subtotal": at("properties.revenue properties.subtotal")}, {"total": at("properties.value")}}
	otherAmounts  = []table{{"total": at("properties.value properties.total properties.revenue")}}
	customAmounts = []table{{"total": at("properties.value properties.revenue")}}

	// An entry of products is read as if it were the properties. Segment's Go client misspells "sku".
	productID  = at("properties.product_id properties.id properties.sku properties.sky properties.item_id")
	surelyID   = at("properties.product_id properties.sku")
	price      = at("properties.price")
	quantity   = at("properties.quantity")
	categories = at("properties.category properties.item_category2 properties.item_category3 properties.item_category4 properties.item_category5")
	itemFields = table{
		"name":    at("properties.name properties.product_name properties.item_name"),
		"brand":   at("properties.brand"),
		"variant": at("properties.variant"),
		"price":   price,
	}

	// These become properties under GA4's names.
	sessionProperties = table{
		"session_number":       at("integrations.ga4.sessionNumber properties.session_number"),
		"engagement_time_msec": at("properties.engagement_time_msec"),
	}
	campaignProperties = table{
		"campaign_id": at("context.campaign.id"), "campaign": at("context.campaign.name"), "source": at("context.campaign.source"),
		"medium": at("context.campaign.medium"), "term": at("context.campaign.term"), "content": at("context.campaign.content"),
	}

	integrations = at("integrations context.integrations")
	externalIDs  = at("context.externalId")

	preferences       = at("context.consent.categoryPreferences")
	otherPreferences  = at("context.consent integrations.ga4.consents")
	deniedIDs         = at("context.consentManagement.deniedConsentIds")
	allowedIDs        = at("context.consentManagement.allowedConsentIds")
	optOut            = at("properties.opt_out traits.opt_out")
	personalisation   = at("context.device.adTrackingEnabled integrations.ga4.consents.ad_personalization context.consent.ad_personalization")
	processingOptions = at("context.dataProcessingOptions properties.data_processing_options")
)

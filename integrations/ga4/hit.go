package ga4

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/event"
)

// Google's limits. It silently ignores what exceeds them.
const (
	maxNameChars  = 40
	maxValueChars = 100
	maxURLChars   = 1000
	maxItems      = 200
	maxParams     = 25
	maxItemsBytes = 110_000 // leaves room for the rest in a body of 130,000
)

// hit is a request's body, and a task's payload, so a stored format.
type hit struct {
	ClientID  string `json:"client_id"`
	UserID    string `json:"user_id,omitzero"`
	IP        string `json:"ip_override,omitzero"`
	UserAgent string `json:"user_agent,omitzero"`
	Consent   struct {
		UserData        string `json:"ad_user_data"`
		Personalization string `json:"ad_personalization"`
	} `json:"consent"`
	Events [1]struct {
		Name   string `json:"name"`
		Micros int64  `json:"timestamp_micros"`
		Params params `json:"params"`
	} `json:"events"`
	// Properties go into the event's parameters when it is sent.
	Properties event.Properties `json:"properties,omitempty"`
}

type params struct {
	SessionID   string   `json:"session_id,omitzero"`
	Engagement  int      `json:"engagement_time_msec"`
	Location    string   `json:"page_location,omitzero"`
	Referrer    string   `json:"page_referrer,omitzero"`
	Title       string   `json:"page_title,omitzero"`
	Transaction string   `json:"transaction_id,omitzero"`
	Currency    string   `json:"currency,omitzero"`
	Value       *float64 `json:"value,omitzero"`
	Tax         float64  `json:"tax,omitzero"`
	Shipping    float64  `json:"shipping,omitzero"`
	Coupon      string   `json:"coupon,omitzero"`
	SearchTerm  string   `json:"search_term,omitzero"`
	Rating      *float64 `json:"rating,omitzero"`
	Items       []item   `json:"items,omitempty"`
}

type item struct {
	ID        string  `json:"item_id"`
	Name      string  `json:"item_name,omitzero"`
	Brand     string  `json:"item_brand,omitzero"`
	Variant   string  `json:"item_variant,omitzero"`
	Category  string  `json:"item_category,omitzero"`
	Category2 string  `json:"item_category2,omitzero"`
	Category3 string  `json:"item_category3,omitzero"`
	Category4 string  `json:"item_category4,omitzero"`
	Category5 string  `json:"item_category5,omitzero"`
	Price     float64 `json:"price"`
	Quantity  int     `json:"quantity"`
}

// newHit returns the hit of e, or the reason to skip it.
func newHit(e *event.Prepared, sessionCookie string) (h hit, skip string) {
	name := string(e.Type)
	if e.Type == event.Custom {
		name = nameOf(e.Name)
	}
	isOrder := e.Type == event.Purchase || e.Type == event.Refund
	switch {
	case name == "":
		return h, "unusable_name"
	case e.Type == event.Search && strings.TrimSpace(e.Query) == "":
		return h, "no_query"
	case isOrder && (e.Currency == "" || e.UnknownCurrency):
		return h, "unknown_currency"
	}

	p := params{
		Engagement: 1, Location: cut(e.Page.URL, maxURLChars), Referrer: text(e.Page.Referrer), Title: text(e.Page.Title),
		Coupon: text(e.Order.Coupon), SearchTerm: text(e.Query), Rating: e.Rating, Items: itemsOf(e),
	}
	if isOrder {
		p.Transaction, p.Tax, p.Shipping = text(e.Order.ID), e.Order.Tax, e.Order.Shipping
	}
	// GA4's value leaves out the shipping and tax that our total includes.
	value := event.Sum(e.Items...)
	if isOrder || e.Order.Total > 0 {
		value = max(event.Round(e.Order.Total-e.Order.Tax-e.Order.Shipping), 0)
	}
	if e.Currency != "" && !e.UnknownCurrency {
		p.Currency, p.Value = e.Currency, &value
	}
	var fromTag bool
	if h.ClientID, fromTag = clientID(e); fromTag {
		p.SessionID = sessionID(e.Visitor.Cookies, sessionCookie)
	}
	if h.UserID, h.UserAgent, h.Properties = e.Visitor.UserID, e.Visitor.UserAgent, e.Properties; !e.PrivateIP {
		h.IP = e.Visitor.IP
	}
	if h.Consent.UserData = "DENIED"; e.Marketing {
		h.Consent.UserData = "GRANTED"
	}
	h.Consent.Personalization = h.Consent.UserData
	h.Events[0].Name, h.Events[0].Micros, h.Events[0].Params = name, e.Time.UnixMicro(), p
	return h, ""
}

func itemsOf(e *event.Prepared) (items []item) {
	lines, size := e.Items, 0
	if len(lines) == 0 && (e.Type == event.BeginCheckout || e.Type == event.AddPaymentInfo) {
		lines = e.Cart
	}
	for _, line := range lines[:min(len(lines), maxItems)] {
		var c [5]string
		copy(c[:], line.Categories)
		it := item{
			text(line.SKU), text(line.Name), text(line.Brand), text(line.Variant),
			text(c[0]), text(c[1]), text(c[2]), text(c[3]), text(c[4]), line.Price, line.Quantity,
		}
		encoded, err := json.Marshal(it)
		if size += len(encoded); err != nil || size > maxItemsBytes {
			break
		}
		items = append(items, it)
	}
	return items
}

// body returns the request, with as many properties among the parameters as Google takes.
func (h hit) body() ([]byte, error) {
	properties := h.Properties
	h.Properties = nil
	body, err := json.Marshal(h)
	if err != nil {
		return nil, err
	}
	const path = "events.0.params"
	given, extra := gjson.GetBytes(body, path), []byte(nil)
	taken := given.Map()
	for _, key := range slices.Sorted(maps.Keys(properties)) {
		name, value := nameOf(key), properties[key]
		if _, has := taken[name]; has || name == "" || len(taken) == maxParams {
			continue
		}
		if _, isNumber := value.Float(); !isNumber || value.IsText() {
			value = event.Text(text(value.String()))
		}
		encoded, err := json.Marshal(value)
		if err != nil {
			return nil, err
		}
		taken[name], extra = gjson.Result{}, fmt.Appendf(extra, "%q:%s,", name, encoded)
	}
	return slices.Insert(body, given.Index+1, extra...), nil
}

func (h hit) checkAge() error {
	if time.Since(time.UnixMicro(h.Events[0].Micros)) > maxAge {
		return errors.New("the event is older than the 3 days that GA4 takes")
	}
	return nil
}

var (
	separators = regexp.MustCompile(`\W+`)
	unusable   = regexp.MustCompile(`^([^A-Za-z]|ga_|google_|firebase_)`)
)

// nameOf returns s as the name of an event or a parameter, or "" if Google would ignore it.
func nameOf(s string) string {
	name := cut(strings.Trim(separators.ReplaceAllString(s, "_"), "_"), maxNameChars)
	if unusable.MatchString(name) {
		return ""
	}
	return name
}

func text(s string) string { return cut(s, maxValueChars) }

func cut(s string, chars int) string {
	for i := range s {
		if chars--; chars < 0 {
			return s[:i]
		}
	}
	return s
}

// Package event describes what happens in a shop, in terms that belong to no
// vendor. A shop says once what happened, as an [Event] or as its JSON, and each
// integration turns that into its vendor's call.
//
// A shop needs only Event and the types of its fields, such as [Order], [Item] and [Visitor].
//
// The rest is for the app and the vendors' clients. [Policy.Prepare] runs first: it validates the event, completes
// it from the shopper's request and removes what must not reach a vendor. A client gets the [Prepared] event.
package event

import "time"

// Event is one thing that happened in a shop. Only Type is always required; a
// purchase also needs Order.ID and Currency, a refund Order.ID, and a custom
// event Name. Money is in major units (59.9, not cents).
type Event struct {
	Type Type `json:"type"`
	// Name says what a [Custom] event is, such as "SizeGuideOpened".
	Name string `json:"name,omitzero"`
	// Source is where the event happened. The default is [SourceWebsite].
	Source Source `json:"source,omitzero"`
	// ID lets vendors count the event once, however often it arrives; a browser
	// pixel can use the same. The default is "order-" and Order.ID for a
	// purchase, and random otherwise.
	ID string `json:"id,omitzero"`
	// PixelEventID is the id that Meta's browser pixel gave the event, if that is not ID.
	PixelEventID string `json:"pixel_event_id,omitzero"`
	// Time defaults to now. A time ahead of our clock is taken as now.
	Time    time.Time `json:"time,omitzero"`
	Page    Page      `json:"page,omitzero"`
	Visitor Visitor   `json:"visitor,omitzero"`
	Consent Consent   `json:"consent,omitzero"`
	// Currency is an ISO 4217 code such as "EUR".
	Currency string `json:"currency,omitzero"`
	Order    Order  `json:"order,omitzero"`
	// Items are the products that the event is about, at most 1,000.
	Items []Item `json:"items,omitzero"`
	// Cart is the whole basket after the change, at most 1,000 lines. Nil means
	// not given; empty but not nil means that the basket is empty.
	Cart []Item `json:"cart,omitzero"`
	// Query is what the shopper searched for.
	Query string `json:"query,omitzero"`
	// Rating is from 0 to 5. Nil means not given.
	Rating *float64 `json:"rating,omitzero"`
	// Properties are values of your own, at most 50.
	Properties Properties `json:"properties,omitempty"`

	// decoded is what UnmarshalJSON changed, which Prepare reports.
	decoded changes
	// free is set if the JSON states a total of 0, which Order.Total cannot tell
	// from a missing one.
	free bool
}

// Page is where an event happened. URL and Referrer are absolute.
type Page struct {
	URL      string `json:"url,omitzero"`
	Title    string `json:"title,omitzero"`
	Referrer string `json:"referrer,omitzero"`
}

// Visitor is the shopper. Every field is optional, and given in plain text:
// integrations hash what their vendor wants hashed.
type Visitor struct {
	// ID is the shop's id for the visit or browser. Vendors get it as it is, so give
	// a hash of a session's id, never the id that signs the shopper in.
	ID string `json:"id,omitzero"`
	// UserID is the shop's id for a signed-in customer.
	UserID string `json:"user_id,omitzero"`
	Email  string `json:"email,omitzero"`
	// Phone is international, or national to Country or [Policy.DefaultCountry].
	Phone     string `json:"phone,omitzero"`
	FirstName string `json:"first_name,omitzero"`
	LastName  string `json:"last_name,omitzero"`
	City      string `json:"city,omitzero"`
	Region    string `json:"region,omitzero"`
	Postcode  string `json:"postcode,omitzero"`
	// Country is an ISO 3166-1 alpha-2 code such as "GR".
	Country string `json:"country,omitzero"`
	// Gender is "f" or "m".
	Gender string `json:"gender,omitzero"`
	// Birthday has the form "1990-03-07".
	Birthday  string `json:"birthday,omitzero"`
	IP        string `json:"ip,omitzero"`
	UserAgent string `json:"user_agent,omitzero"`
	// Language is a tag such as "el-GR", or a whole Accept-Language header.
	Language string `json:"language,omitzero"`
	// Cookies holds the vendors' own cookies by name: _fbp, _fbc,
	// _pk_id.<site>.<hash>, _pk_ref.<site>.<hash>, smclient, smuuid and smevent. Others
	// are left out, unless [Policy.Cookies] names them.
	Cookies map[string]string `json:"cookies,omitzero"`

	// otherCookies is the JSON of all cookies, if decoding left some out that a [Policy] may want.
	otherCookies string
}

// Consent is what the shopper agreed to. Nil counts as given, unless
// [Policy.RequireConsent] is set.
type Consent struct {
	// Analytics governs Matomo and GA4.
	Analytics *bool `json:"analytics,omitzero"`
	// Marketing governs every other vendor.
	Marketing *bool `json:"marketing,omitzero"`
	// LimitedDataUse has Meta apply the privacy law of the shopper's US state.
	LimitedDataUse bool `json:"limited_data_use,omitzero"`
	// OptOut lets Meta and Google measure with the event, but not personalise ads.
	OptOut bool `json:"opt_out,omitzero"`
}

// Order holds the totals of a purchase, a checkout or a refund.
type Order struct {
	ID string `json:"id,omitzero"`
	// Total is what the shopper pays, tax and shipping included, or is paid back.
	// On a purchase, zero is a free order, unless there is a Subtotal, Tax or Shipping.
	// With no Subtotal, the total is then the sum of the items, plus Shipping, less Discount.
	Total float64 `json:"total"`
	// Subtotal is the price of the goods after Discount, without Shipping. It is GA4's
	// value. Without a Total, it makes one together with Shipping and Tax.
	Subtotal float64 `json:"subtotal,omitzero"`
	Tax      float64 `json:"tax,omitzero"`
	Shipping float64 `json:"shipping,omitzero"`
	Discount float64 `json:"discount,omitzero"`
	// Coupon is the code that gave the discount.
	Coupon string `json:"coupon,omitzero"`
}

// Item is a product, or a line of a basket or an order.
type Item struct {
	// SKU is the product's id in the vendors' catalogues. A line without one is
	// left out.
	SKU string `json:"sku"`
	// GroupID is the catalogue id that all variants of the product share.
	GroupID string `json:"group_id,omitzero"`
	Name    string `json:"name,omitzero"`
	Brand   string `json:"brand,omitzero"`
	// Variant is the size, colour or the like.
	Variant string `json:"variant,omitzero"`
	// Categories go from the widest to the narrowest.
	Categories []string `json:"categories,omitzero"`
	// Price is the price of one.
	Price float64 `json:"price,omitzero"`
	// Quantity defaults to 1.
	Quantity int `json:"quantity,omitzero"`
	// AdID is the Project Agora ad that led to the product.
	AdID string `json:"ad_id,omitzero"`
	// RecommendationID is the Advisable AI recommendation that led to it.
	RecommendationID string `json:"recommendation_id,omitzero"`
}

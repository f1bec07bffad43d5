package event

import "slices"

// Type says what happened. The names follow GA4's where it has one.
type Type string

// The types of event.
const (
	PageView       Type = "page_view"
	ViewItem       Type = "view_item"
	Search         Type = "search"
	AddToCart      Type = "add_to_cart"
	RemoveFromCart Type = "remove_from_cart"
	AddToWishlist  Type = "add_to_wishlist"
	RateItem       Type = "rate_item"
	BeginCheckout  Type = "begin_checkout"
	AddPaymentInfo Type = "add_payment_info"
	Purchase       Type = "purchase"
	Refund         Type = "refund"
	SignUp         Type = "sign_up"
	Login          Type = "login"
	GenerateLead   Type = "generate_lead"
	// Custom is an event of your own, which [Event.Name] names.
	Custom Type = "custom"
)

var types = []Type{
	PageView, ViewItem, Search, AddToCart, RemoveFromCart, AddToWishlist, RateItem,
	BeginCheckout, AddPaymentInfo, Purchase, Refund, SignUp, Login, GenerateLead, Custom,
}

// Types returns every type of event, in a new slice.
func Types() []Type { return slices.Clone(types) }

// Source says where an event happened.
type Source string

// The sources of an event. Only an event on the website takes the shopper's
// details from the request.
const (
	SourceWebsite Source = "website"
	SourcePhone   Source = "phone"
	// SourceStore is a physical shop.
	SourceStore Source = "store"
	SourceEmail Source = "email"
	// SourceSystem is for what happens by itself, such as a subscription's renewal.
	SourceSystem Source = "system"
	SourceChat   Source = "chat"
	SourceOther  Source = "other"
)

var sources = []Source{SourceWebsite, SourcePhone, SourceStore, SourceEmail, SourceSystem, SourceChat, SourceOther}

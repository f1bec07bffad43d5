package manago

import (
	"cmp"
	"context"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/language"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
	"github.com/postlude-dev/postlude/runner"
)

// Manago's cookies.
const (
	cookieContact = "smclient"
	cookieBrowser = "smuuid"
	cookieCart    = "smevent"
)

const (
	skipNoEmail = "no_email"
	skipNoCart  = "no_cart"
)

// The details of an order, by the convention of the vendor's plug-in.
const (
	detailNames      = 1
	detailQuantities = 3
	detailLanguage   = 8
	detailCurrency   = 9
)

var tracked = []event.Type{event.SignUp, event.GenerateLead, event.Login, event.AddToCart, event.RemoveFromCart, event.Purchase, event.Refund}

var uuidForm = regexp.MustCompile(`^[[:xdigit:]]{8}(-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}$`)

// Track defers Manago's counterpart of e: a contact for a sign-up or a lead,
// LOGIN, CART for a change of the cart, contact and PURCHASE for a purchase, and RETURN for a refund.
//
// Other types do nothing. No event changes a subscription.
//
// An event is skipped, and counted by reason, if it comes from a crawler, has no
// marketing consent, is an addition without Cart, or has no e-mail address. For
// all but a contact, the smclient cookie can replace the address.
func (c *Client) Track(ctx context.Context, e *event.Prepared, opts ...runner.Option) error {
	if !c.Enabled() || !slices.Contains(tracked, e.Type) || !destination.Admit(c.lane, e, destination.Marketing) {
		return nil
	}
	opts = destination.Options(e, opts)
	details := vendorkit.Numbered(e.Properties, "detail", maxDetails)
	vendorkit.NoteUnread(c.lane, e, len(details))
	for _, name := range [...]string{cookieContact, cookieCart} {
		if cookie := e.Visitor.Cookies[name]; cookie != "" && uuid(cookie) == "" {
			destination.NoteChanges(c.lane, e, vendorkit.UnusableCookie(name))
		}
	}
	out := eventOf(e, details)
	switch {
	case out.Email == "" && (out.ContactID == "" || out.Type == ""):
		destination.Skip(c.lane, e, skipNoEmail)
		return nil
	case out.Type == EventCart && e.Cart == nil:
		destination.Skip(c.lane, e, skipNoCart)
		return nil
	case out.Type == "":
		return c.lane.Defer(ctx, task{Upsert: c.contactOf(e)}, append(opts, runner.Alone())...)
	}

	t := task{Event: out.report()}
	if out.Email != "" {
		// The shop's word beats a cookie, which on a shared computer is another's.
		t.Event.ContactID = ""
		if out.Type == EventPurchase {
			t.Upsert = c.contactOf(e)
		}
	}
	return c.lane.Defer(ctx, t, out.options(opts)...)
}

// eventOf returns Manago's event for e, with the shop's own details. It has no type if e is just a contact.
func eventOf(e *event.Prepared, own map[int]string) Event {
	out := Event{ContactID: uuid(e.Visitor.Cookies[cookieContact]), Time: e.Time}
	if validEmail(e.Visitor.Email) {
		out.Email = e.Visitor.Email
	}
	switch e.Type {
	case event.Login:
		out.Type = EventLogin
	case event.AddToCart, event.RemoveFromCart:
		out.Type, out.Value, out.CartID = EventCart, event.Sum(e.Cart...), uuid(e.Visitor.Cookies[cookieCart])
		out.Products, out.Details = basket(e, e.Cart)
	case event.Purchase:
		out.Type, out.Value, out.ExternalID = EventPurchase, e.Value(), e.Order.ID
		out.Products, out.Details = basket(e, e.Items)
	case event.Refund:
		out.Type, out.Value, out.ExternalID = EventReturn, e.Value(), e.Order.ID
		out.Products, out.Details = basket(e, e.Items)
	default:
	}
	if own != nil {
		maps.Copy(own, out.Details)
		out.Details = own
	}
	return out
}

func (c *Client) contactOf(e *event.Prepared) *upsert {
	v := &e.Visitor
	contact := Contact{
		Email:      v.Email,
		Name:       strings.TrimSpace(v.FirstName + " " + v.LastName),
		Phone:      phone(v.Phone, cmp.Or(v.Country, c.policy.DefaultCountry)),
		ExternalID: v.UserID,
		Address:    Address{Postcode: v.Postcode, City: v.City, Province: v.Region, Country: v.Country},
		Birthday:   v.Birthday,
		Language:   primaryLanguage(v.Language),
	}
	return new(contact.upsert(e.Time))
}

// basket describes items, less those that Manago cannot list.
func basket(e *event.Prepared, items []event.Item) (skus []string, details map[int]string) {
	var names, quantities []string
	for _, item := range items {
		if !unlistable(item.SKU) {
			skus = append(skus, item.SKU)
			names = append(names, cmp.Or(item.Name, item.SKU))
			quantities = append(quantities, strconv.Itoa(item.Quantity))
		}
	}
	return skus, map[int]string{
		detailNames:      strings.Join(names, ","),
		detailQuantities: joinWithin(quantities, "/", maxText),
		detailLanguage:   primaryLanguage(e.Visitor.Language),
		detailCurrency:   e.Currency,
	}
}

// uuid returns a cookie's value if it can be one of Manago's ids.
func uuid(cookie string) string {
	if !uuidForm.MatchString(cookie) {
		return ""
	}
	return cookie
}

// primaryLanguage returns "el" for "el-GR,en;q=0.8", and "" for no language.
func primaryLanguage(accept string) string {
	tags, _, err := language.ParseAcceptLanguage(accept)
	if err != nil || len(tags) == 0 {
		return ""
	}
	if base, confidence := tags[0].Base(); confidence == language.Exact && base.String() != "mul" {
		return base.String()
	}
	return ""
}

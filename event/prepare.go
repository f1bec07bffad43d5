package event

import (
	"cmp"
	"crypto/rand"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// Policy holds a shop's choices about its visitors. The zero value trusts no
// proxy and takes absent consent as given.
type Policy struct {
	// TrustedProxies are the peers whose X-Forwarded-For, X-Forwarded-Proto and
	// X-Forwarded-Host headers are believed.
	TrustedProxies []netip.Prefix
	// RequireConsent makes absent consent count as refused.
	RequireConsent bool
	// DefaultCountry is the ISO 3166-1 alpha-2 code of the country that national
	// phone numbers belong to when the visitor has no Country.
	DefaultCountry string
}

// Prepared is an event that is ready for the vendors. It is valid, has an ID and
// a Time in UTC, codes in capitals, amounts without dust and quantities of at
// least 1. Optional values that were unusable are empty. It may share slices
// and maps with the event it came from, so treat it as read-only.
type Prepared struct {
	Event
	// Analytics and Marketing report whether the shopper's consent allows each.
	Analytics, Marketing bool
	// Crawler reports that the visitor is a robot, which causes no calls.
	Crawler bool
}

// Prepare validates e and makes it ready for the vendors. What e leaves empty of
// URL, referrer, address, user agent, language and the vendors' cookies comes
// from r, which may be nil. Other cookies are removed, and so are query
// parameters that carry a password, a token or an e-mail address.
//
// The error holds a [*FieldError] for each problem. Prepare never changes the
// maps and slices of e.
func (p Policy) Prepare(e Event, r *http.Request) (*Prepared, error) {
	e.ID = strings.TrimSpace(e.ID)
	e.Order.ID = strings.TrimSpace(e.Order.ID)
	e.Currency = strings.ToUpper(strings.TrimSpace(e.Currency))
	if err := e.validate(); err != nil {
		return nil, err
	}

	switch {
	case e.ID != "":
	case e.Type == Purchase:
		e.ID = "order-" + e.Order.ID
	default:
		e.ID = rand.Text()
	}
	if now := time.Now(); e.Time.IsZero() || e.Time.After(now) {
		e.Time = now
	}
	e.Time = e.Time.UTC()

	o := &e.Order
	o.Total, o.Tax, o.Shipping, o.Discount = Round(o.Total), Round(o.Tax), Round(o.Shipping), Round(o.Discount)
	e.Items, e.Cart = tidyItems(e.Items), tidyItems(e.Cart)
	p.complete(&e.Page, &e.Visitor, r)

	return &Prepared{
		Event:     e,
		Analytics: p.allows(e.Consent.Analytics),
		Marketing: p.allows(e.Consent.Marketing),
		Crawler:   e.Visitor.IsCrawler(),
	}, nil
}

// Visit returns the page and the visitor as [Policy.Prepare] reads them from r.
// They are empty if r is nil.
func (p Policy) Visit(r *http.Request) (Page, Visitor) {
	var (
		page    Page
		visitor Visitor
	)
	p.complete(&page, &visitor, r)
	return page, visitor
}

// complete fills what is empty from r, if there is one, and then cleans all.
func (p Policy) complete(page *Page, v *Visitor, r *http.Request) {
	v.Cookies = vendorCookies(v.Cookies, r)
	page.URL = strings.TrimSpace(page.URL)
	if r != nil {
		peer := parseIP(r.RemoteAddr)
		if page.URL == "" || page.URL[0] == '/' {
			page.URL = requestURL(r, p.trusts(peer), page.URL)
		}
		if v.IP == "" {
			if ip := p.clientIP(r, peer); ip.IsValid() {
				v.IP = ip.String()
			}
		}
		page.Referrer = cmp.Or(page.Referrer, header(r, "Referer"))
		v.UserAgent = cmp.Or(v.UserAgent, header(r, "User-Agent"))
		v.Language = cmp.Or(v.Language, header(r, "Accept-Language"))
	}
	page.URL, page.Referrer = cleanURL(page.URL), cleanURL(page.Referrer)
	v.clean()
}

func (p Policy) allows(consent *bool) bool {
	if consent == nil {
		return !p.RequireConsent
	}
	return *consent
}

// tidyItems returns items with their defaults applied, in a copy if any changes.
func tidyItems(items []Item) []Item {
	copied := false
	for i := range items {
		item := &items[i]
		sku, price, quantity := strings.TrimSpace(item.SKU), Round(item.Price), max(item.Quantity, 1)
		if sku == item.SKU && price == item.Price && quantity == item.Quantity {
			continue
		}
		if !copied {
			items, copied = slices.Clone(items), true
		}
		items[i].SKU, items[i].Price, items[i].Quantity = sku, price, quantity
	}
	return items
}

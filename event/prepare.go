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
	// Dedupe is the time within which a purchase is sent once for its ID. Default 48
	// hours. A negative time sends every one.
	Dedupe time.Duration
}

// Prepared is an event that is ready for the vendors. It is valid, has an ID and
// a Time in UTC, codes in capitals, amounts without dust and quantities of at
// least 1. Optional values that were unusable are empty. It may share slices
// and maps with the event it came from, so treat it as read-only.
type Prepared struct {
	Event
	// Analytics and Marketing report whether the shopper's consent allows each.
	Analytics, Marketing bool
	// OwnID and OwnTime report that the shop gave the ID, and a Time that was kept.
	OwnID, OwnTime bool
	// Dedupe is that of the [Policy], or zero if it is off.
	Dedupe time.Duration
	// Crawler reports that the visitor is a robot, which causes no calls.
	Crawler bool
	// Prefetch reports that the event is a view of a page that a browser or a
	// cache fetched ahead, and that nobody saw. Crawler is then set too.
	Prefetch bool
	// UnknownCurrency reports that Currency is no ISO 4217 code. A vendor that
	// needs a currency must skip the event.
	UnknownCurrency bool
	// PrivateIP reports that Visitor.IP is in a private network, so it is
	// probably a proxy's address and not the shopper's.
	PrivateIP bool
	// Changes lists what was changed or left out, each field and reason once.
	Changes []Change

	hashed *Visitor // nil if the shop gave no hash
}

// VisitorWithHashes returns the visitor for a vendor that takes hashes. A value
// that the shop gave as a SHA-256 is there as 64 hex digits in lower case, and
// is empty in p.Visitor.
func (p *Prepared) VisitorWithHashes() *Visitor { return cmp.Or(p.hashed, &p.Visitor) }

// Prepare validates e and makes it ready for the vendors. What e leaves empty of
// URL, referrer, address, user agent, language and the vendors' cookies comes
// from r, which may be nil. Other cookies are removed, and so are query
// parameters that carry a password, a token or an e-mail address.
//
// The error holds a [*FieldError] for each problem. Prepare never changes the
// maps and slices of e.
func (p Policy) Prepare(e Event, r *http.Request) (*Prepared, error) {
	e.Name, e.Source = strings.TrimSpace(e.Name), cmp.Or(e.Source, SourceWebsite)
	e.ID = strings.TrimSpace(e.ID)
	e.Order.ID = strings.TrimSpace(e.Order.ID)
	e.Currency = strings.ToUpper(strings.TrimSpace(e.Currency))
	if err := e.validate(); err != nil {
		return nil, err
	}

	ownID := e.ID != ""
	switch {
	case ownID:
	case e.Type == Purchase:
		e.ID = "order-" + e.Order.ID
	default:
		e.ID = rand.Text()
	}
	ownTime := true
	if now := time.Now(); e.Time.IsZero() || e.Time.After(now) {
		e.Time, ownTime = now, false
	}
	e.Time = e.Time.UTC()

	o := &e.Order
	o.Total, o.Tax, o.Shipping, o.Discount = Round(o.Total), Round(o.Tax), Round(o.Shipping), Round(o.Discount)
	e.Items, e.Cart = tidyItems(e.Items), tidyItems(e.Cart)
	p.complete(&e.Page, &e.Visitor, r)

	return &Prepared{
		Event:     e,
		Analytics: p.Allows(e.Consent.Analytics),
		Marketing: p.Allows(e.Consent.Marketing),
		Crawler:   e.Visitor.IsCrawler(),
		OwnID:     ownID,
		OwnTime:   ownTime,
		Dedupe:    max(cmp.Or(p.Dedupe, 48*time.Hour), 0),
		Changes:   e.decoded,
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

// Allows reports whether one answer of a [Consent], which may be absent, permits tracking.
func (p Policy) Allows(consent *bool) bool {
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

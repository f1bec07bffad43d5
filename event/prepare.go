package event

import (
	"cmp"
	"crypto/rand"
	"net/http"
	"net/netip"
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
	// Dedupe is the time within which a purchase, or a refund that has an ID, is sent once
	// for that ID. Default 48 hours. A negative time sends every one.
	Dedupe time.Duration
	// Types, in the policy that a vendor's client gets, lists the types of event that
	// the shop chose for that vendor. Nil leaves the choice to the client.
	Types []Type
	// Cookies names further cookies that an event keeps. A final * stands for any text.
	Cookies []string
}

// Prepared is an event that is ready for the vendors. It is valid, has an ID and
// a Time in UTC, codes in capitals, amounts without dust and quantities of at
// least 1. Optional values that were unusable are empty. It may share slices
// and maps with the event it came from, so change only Skips and VendorChanges.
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
	// Skips lists the vendors that have skipped the event so far.
	Skips []Skip
	// VendorChanges lists what was changed or left out for single vendors so far.
	VendorChanges []Change

	hashed *Visitor // nil if the shop gave no hash
}

// VisitorWithHashes returns the visitor for a vendor that takes hashes. A value
// that the shop gave as a SHA-256 is there as 64 hex digits in lower case, and
// is empty in p.Visitor.
func (p *Prepared) VisitorWithHashes() *Visitor { return cmp.Or(p.hashed, &p.Visitor) }

// Prepare validates e and makes it ready for the vendors. What e leaves empty of
// URL, referrer, address, user agent, language and the vendors' cookies comes
// from r, which may be nil. Other cookies are removed, and so are query
// parameters that carry a secret or personal data. If the event's source is not the
// website, or r names another user agent, then r is someone else's request, and gives
// only the site's origin.
//
// The error holds a [*FieldError] for each problem. Prepare never changes the
// maps and slices of e.
func (p Policy) Prepare(e Event, r *http.Request) (*Prepared, error) {
	e.Name, e.Source = strings.TrimSpace(e.Name), cmp.Or(e.Source, SourceWebsite)
	e.ID = strings.TrimSpace(e.ID)
	e.Order.ID = strings.TrimSpace(e.Order.ID)
	e.Currency = strings.ToUpper(strings.TrimSpace(e.Currency))
	changed := e.decoded
	e.fixMoney(&changed)
	if err := e.validate(); err != nil {
		return nil, err
	}
	if e.PixelEventID = strings.TrimSpace(e.PixelEventID); isNobody(e.PixelEventID) {
		e.PixelEventID = ""
		changed.add("pixel_event_id", changePlaceholder)
	}
	if isNobody(e.ID) {
		e.ID = ""
		changed.add("id", changePlaceholder)
	}
	ready := &Prepared{
		Event: e, OwnID: e.ID != "", OwnTime: true, Dedupe: max(cmp.Or(p.Dedupe, 48*time.Hour), 0),
		Analytics: p.Allows(e.Consent.Analytics), Marketing: p.Allows(e.Consent.Marketing),
	}
	switch {
	case ready.OwnID:
	case e.Type == Purchase:
		ready.ID = "order-" + e.Order.ID
	default:
		ready.ID = rand.Text()
	}
	if now := time.Now(); e.Time.IsZero() || e.Time.After(now) {
		ready.Time, ready.OwnTime = now, false
	}
	ready.Time = ready.Time.UTC()
	ready.tidyMoney(&changed)
	ready.tidyText(&changed)

	if r != nil && (e.Source != SourceWebsite || hasOtherAgent(r, e.Visitor.UserAgent)) {
		ready.Page.URL, r = p.absoluteURL(r, cmp.Or(strings.TrimSpace(e.Page.URL), "/")), nil
	}
	p.complete(&ready.Page, &ready.Visitor, r, &changed)
	ready.cleanVisit(&changed)
	ready.Prefetch = r != nil && (e.Type == PageView || e.Type == ViewItem || e.Type == Search) && isPrefetch(r)
	ready.Crawler = ready.Prefetch || ready.Visitor.IsCrawler()
	ready.Changes = changed
	return ready, nil
}

// Visit returns the page and the visitor as [Policy.Prepare] reads them from r.
// They are empty if r is nil.
func (p Policy) Visit(r *http.Request) (Page, Visitor) {
	var ready Prepared
	var changed changes
	p.complete(&ready.Page, &ready.Visitor, r, &changed)
	ready.cleanVisit(&changed)
	return ready.Page, ready.Visitor
}

// complete fills what is empty from r, if there is one.
func (p Policy) complete(page *Page, v *Visitor, r *http.Request, changed *changes) {
	v.Cookies, v.otherCookies = p.vendorCookies(v.Cookies, v.otherCookies, r, changed), ""
	if r == nil {
		return
	}
	page.URL = p.absoluteURL(r, strings.TrimSpace(page.URL))
	if v.IP == "" {
		if ip := p.clientIP(r, parseIP(r.RemoteAddr)); ip.IsValid() {
			v.IP = ip.String()
		}
	}
	page.Referrer = cmp.Or(page.Referrer, header(r, "Referer"))
	v.UserAgent = cmp.Or(v.UserAgent, header(r, "User-Agent"))
	v.Language = cmp.Or(v.Language, header(r, "Accept-Language"))
}

// absoluteURL completes a path from r. For "" it returns r's own URL.
func (p Policy) absoluteURL(r *http.Request, address string) string {
	if address != "" && address[0] != '/' {
		return address
	}
	return requestURL(r, p.trusts(parseIP(r.RemoteAddr)), address)
}

// cleanVisit puts the visitor's values in their usual form, and removes them from the URLs.
func (p *Prepared) cleanVisit(changed *changes) {
	p.cleanAttribution(changed)
	p.hashed, p.PrivateIP = p.Visitor.clean(changed)
	p.Page.URL = p.cleanURL("page.url", p.Page.URL, changed)
	p.Page.Referrer = p.cleanURL("page.referrer", p.Page.Referrer, changed)
}

func (p *Prepared) cleanURL(field, raw string, changed *changes) string {
	raw = strings.TrimSpace(raw)
	clean := cleanURL(raw, &p.Visitor)
	switch {
	case clean == raw:
	case clean == "":
		changed.add(field, changeUnusable)
	case len(raw) > maxURLBytes:
		changed.add(field, changeTooLong)
	default:
		changed.add(field, changePersonal)
	}
	return clean
}

// Allows reports whether one answer of a [Consent], which may be absent, permits tracking.
func (p Policy) Allows(consent *bool) bool {
	if consent == nil {
		return !p.RequireConsent
	}
	return *consent
}

// Package vendorkit holds what the built-in clients share beyond package
// destination: the rules for their typed reports, and for money and text.
package vendorkit

import (
	"context"
	"net/http"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner"
)

// SkipNoItems is the reason for skipping an event that needs items and has none.
const SkipNoItems = "no_items"

// UnusableCookie is the change for a vendor's cookie that is not in the vendor's form.
func UnusableCookie(name string) event.Change {
	return event.Change{Field: "visitor.cookies." + name, Reason: "unusable"}
}

// Visit returns the page and visitor of the request behind the middleware, or
// zero values outside one.
func Visit(ctx context.Context, policy event.Policy) (event.Page, event.Visitor) {
	r := reqctx.From(ctx)
	if r == nil {
		return event.Page{}, event.Visitor{}
	}
	return policy.Visit(r)
}

// IsCrawler reports whether the request behind the middleware is a crawler's.
func IsCrawler(ctx context.Context) bool {
	r := reqctx.From(ctx)
	return r != nil && event.Visitor{UserAgent: r.UserAgent()}.IsCrawler()
}

// SkipIfCrawler is [IsCrawler] for a report that needs no consent. It counts
// the skip on lane.
func SkipIfCrawler[T any](ctx context.Context, lane *runner.Lane[T]) bool {
	if !IsCrawler(ctx) {
		return false
	}
	lane.Skip(destination.SkipCrawler)
	return true
}

// Report is what [AdmitReport] needs to know of a typed report.
type Report struct {
	Consent event.Consent
	// Purchase exempts the report from the crawler check, because the user agent
	// of a payment provider's callback can look like a crawler's.
	Purchase bool
}

// AdmitReport reports whether a typed report may go to a marketing vendor. If
// not, it counts a skip on lane.
func AdmitReport[T any](ctx context.Context, lane *runner.Lane[T], policy event.Policy, r Report) bool {
	if !r.Purchase && SkipIfCrawler(ctx, lane) {
		return false
	}
	allowed := policy.Allows(r.Consent.Marketing)
	if !allowed {
		lane.Skip(destination.SkipNoConsent)
	}
	return allowed
}

// PurchaseOptions is [destination.Options] for a typed report of a purchase,
// which has no event id.
func PurchaseOptions(caller []runner.Option) []runner.Option {
	return destination.Options(&event.Prepared{Event: event.Event{Type: event.Purchase}}, caller)
}

// NoSuchPath reports whether the status denies only this operation. Where the
// path was a guess, that says nothing about the vendor's health.
func NoSuchPath(r *destination.Response) bool {
	return r.Status == http.StatusNotFound || r.Status == http.StatusMethodNotAllowed || r.Status == http.StatusGone
}

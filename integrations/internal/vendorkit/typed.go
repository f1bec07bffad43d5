package vendorkit

import (
	"context"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner"
)

// IsCrawler reports whether the request behind the middleware is a crawler's.
func IsCrawler(ctx context.Context) bool {
	r := reqctx.From(ctx)
	return r != nil && event.Visitor{UserAgent: r.UserAgent()}.IsCrawler()
}

// SkipIfCrawler is [IsCrawler] for a report that needs no consent, and counts
// the skip on lane.
func SkipIfCrawler[T any](ctx context.Context, lane *runner.Lane[T]) bool {
	if !IsCrawler(ctx) {
		return false
	}
	lane.Skip(SkipCrawler)
	return true
}

// Report is what decides whether a typed report that holds no visitor may go.
type Report struct {
	Consent event.Consent
	// Purchase lets it pass in a robot's request: a payment's callback may call
	// itself one, and the report has no user agent to say otherwise.
	Purchase bool
}

// AdmitReport is [Admit] for a typed report to a marketing vendor.
func AdmitReport[T any](ctx context.Context, lane *runner.Lane[T], policy event.Policy, r Report) bool {
	// Only the consent is read. The rest makes an event that is always valid.
	e, _ := policy.Prepare(event.Event{Type: event.PageView, ID: "-", Consent: r.Consent}, nil)
	e.Crawler = !r.Purchase && IsCrawler(ctx)
	return Admit(lane, e, Marketing)
}

package vendorkit

import (
	"context"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner"
)

// Reasons for a skip that vendors share. A vendor's own follow the same
// style: "no_email".
const (
	SkipCrawler   = "crawler"
	SkipNoConsent = "no_consent"
	SkipNoItems   = "no_items"
)

// Purpose is the consent that a vendor needs.
type Purpose int

// The purposes of [event.Consent].
const (
	Marketing Purpose = iota
	Analytics
)

// Admit reports whether e may go to a vendor with that purpose, and counts a
// skip on lane if not. Ask only about types of event that the vendor takes: the
// others are no skips.
func Admit[T any](lane *runner.Lane[T], e *event.Prepared, purpose Purpose) bool {
	switch {
	case e.Crawler:
		lane.Skip(SkipCrawler)
	case purpose == Marketing && !e.Marketing, purpose == Analytics && !e.Analytics:
		lane.Skip(SkipNoConsent)
	default:
		return true
	}
	return false
}

// Priority returns the priority of tasks that report an event of type t.
func Priority(t event.Type) int {
	switch t {
	case event.Purchase, event.BeginCheckout:
		return runner.PriorityHigh
	case event.PageView:
		return runner.PriorityLow
	default:
		return runner.PriorityDefault
	}
}

// Options returns the options of a task that reports an event of type t: its
// priority and, unless empty, its id, followed by the caller's, which win. Only
// a [runner.Key] on a purchase does not: nothing may supersede a purchase. The
// result is a new slice.
func Options(t event.Type, id string, caller []runner.Option) []runner.Option {
	opts := append(make([]runner.Option, 0, 2+len(caller)), runner.Priority(Priority(t)))
	if id != "" {
		opts = append(opts, runner.ID(id))
	}
	opts = append(opts, caller...)
	if t == event.Purchase && len(caller) > 0 {
		opts = append(opts, runner.Key(""))
	}
	return opts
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

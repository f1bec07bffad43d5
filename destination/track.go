package destination

import (
	"slices"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/runner"
)

// The reasons for which [Admit] skips an event. Name your own in the same style,
// such as "no_email".
const (
	SkipCrawler   = "crawler"
	SkipPrefetch  = "prefetch"
	SkipNoConsent = "no_consent"
)

// Purpose is the consent that a vendor needs.
type Purpose int

// The purposes of [event.Consent].
const (
	Marketing Purpose = iota
	Analytics
	// Necessary needs no consent, as for a shop's own ERP.
	Necessary
)

// Admit reports whether e may go to a vendor with that purpose. If not, it counts
// a skip on lane, and otherwise e's changes. Call it only for the types of event that the vendor takes, so
// that the others are not counted as skipped.
func Admit[T any](lane *runner.Lane[T], e *event.Prepared, purpose Purpose) bool {
	switch {
	case e.Prefetch:
		Skip(lane, e, SkipPrefetch)
	case e.Crawler:
		Skip(lane, e, SkipCrawler)
	case purpose == Marketing && !e.Marketing, purpose == Analytics && !e.Analytics:
		Skip(lane, e, SkipNoConsent)
	default:
		for _, change := range e.Changes {
			note(lane, change)
		}
		return true
	}
	return false
}

// Skip counts that e is not sent to the lane's vendor, for a short fixed reason. The
// operator can look the skip up by the event's id or its order's.
func Skip[T any](lane *runner.Lane[T], e *event.Prepared, reason string) {
	lane.SkipTask(reason, Options(e, nil)...)
	e.Skips = append(e.Skips, event.Skip{Service: lane.Name(), Reason: reason})
}

// NoteChanges counts what the lane's vendor does not get as e has it, each field and reason once.
func NoteChanges[T any](lane *runner.Lane[T], e *event.Prepared, changes ...event.Change) {
	for i, change := range changes {
		if slices.Contains(changes[:i], change) || slices.Contains(e.Changes, change) { // Admit has counted the latter.
			continue
		}
		note(lane, change)
		if !slices.Contains(e.VendorChanges, change) {
			e.VendorChanges = append(e.VendorChanges, change)
		}
	}
}

func note[T any](lane *runner.Lane[T], change event.Change) {
	lane.Note("changed:"+change.Field+":"+change.Reason, 1)
}

// Options returns, in a new slice, the options of the task that reports e: its
// priority, its ids and, for a purchase or a refund with its own id, [runner.Unique]. The
// caller's options follow and win, except a [runner.Key] on a purchase, because nothing may supersede a purchase.
func Options(e *event.Prepared, caller []runner.Option) []runner.Option {
	opts := append(make([]runner.Option, 0, 5+len(caller)), runner.Priority(priority(e.Type)))
	if e.OwnID {
		opts = append(opts, runner.ID(e.ID))
	} else if e.ID != "" {
		opts = append(opts, runner.GeneratedID(e.ID))
	}
	if e.Order.ID != "" && (e.Type == event.Purchase || e.Type == event.Refund) {
		opts = append(opts, runner.Reference(string(e.Type), e.Order.ID))
	}
	switch {
	case e.Dedupe <= 0:
	case e.Type == event.Purchase:
		opts = append(opts, runner.Unique(e.ID, e.Dedupe))
	case e.Type == event.Refund && e.OwnID: // Its id may also be its purchase's, or that of another order's refund.
		opts = append(opts, runner.Unique("refund\n"+e.Order.ID+"\n"+e.ID, e.Dedupe))
	}
	opts = append(opts, caller...)
	if e.Type == event.Purchase && len(caller) > 0 {
		opts = append(opts, runner.Key(""))
	}
	return opts
}

func priority(t event.Type) int {
	switch t {
	case event.Purchase, event.BeginCheckout:
		return runner.PriorityHigh
	case event.PageView:
		return runner.PriorityLow
	default:
		return runner.PriorityDefault
	}
}

// Package audit lets a route choose the vendors of the events that it tracks, and
// learn what did not go as it was given.
package audit

import (
	"context"
	"slices"

	"github.com/postlude-dev/postlude/event"
)

// Report counts for one goroutine. The zero value is empty. Its JSON is a published format.
type Report struct {
	// Skipped counts by vendor and reason, and Changed by field and reason.
	Skipped map[string]map[string]int `json:"skipped,omitempty"`
	Changed map[string]map[string]int `json:"changed,omitempty"`
	// Withholds, if set, reports whether the next event must not go to a vendor.
	Withholds func(service string) bool `json:"-"`
	// Translated is what the route changed when it made the next event of another format.
	Translated []event.Change `json:"-"`
}

type key struct{}

// With returns a context whose events are counted in r.
func With(ctx context.Context, r *Report) context.Context { return context.WithValue(ctx, key{}, r) }

// From returns the report of ctx, or nil.
func From(ctx context.Context) *Report {
	r, _ := ctx.Value(key{}).(*Report)
	return r
}

// Begin adds the route's own changes to the next event's, so that its vendors count them too. r may be nil.
func (r *Report) Begin(e *event.Prepared) {
	if r == nil {
		return
	}
	for _, c := range r.Translated {
		if !slices.Contains(e.Changes, c) {
			e.Changes = append(slices.Clip(e.Changes), c)
		}
	}
}

// Withheld reports whether the next event must not go to a vendor, and counts that. r may be nil.
func (r *Report) Withheld(service string) bool {
	withheld := r != nil && r.Withholds != nil && r.Withholds(service)
	if withheld {
		count(&r.Skipped, service, "withheld")
	}
	return withheld
}

// Add counts the skips and changes of an event that has been tracked. r may be nil.
func (r *Report) Add(e *event.Prepared) {
	if r == nil {
		return
	}
	for _, s := range e.Skips {
		count(&r.Skipped, s.Service, s.Reason)
	}
	for _, c := range slices.Concat(e.Changes, e.VendorChanges) {
		count(&r.Changed, c.Field, c.Reason)
	}
}

func count(counts *map[string]map[string]int, name, reason string) {
	if *counts == nil {
		*counts = map[string]map[string]int{}
	}
	if (*counts)[name] == nil {
		(*counts)[name] = map[string]int{}
	}
	(*counts)[name][reason]++
}

// Package audit tells the caller of Track what did not go as it was given: which
// service skipped an event, and which values were changed. The listener travels
// in the context, and is looked up only when there is something to tell.
package audit

import (
	"context"

	"github.com/postlude-dev/postlude/event"
)

// Skip says that a service was not sent an event, on purpose.
type Skip struct {
	Service string
	// Reason is a short fixed name, such as "no_consent".
	Reason string
	// Type, EventID and OrderID are empty where the report has none.
	Type             event.Type
	EventID, OrderID string
}

// Listener is called on the goroutine that tracks the event, and must not block.
type Listener interface {
	Skipped(Skip)
	Changed(event.Change)
}

// With returns a context whose skips and changes go to l, and still to the
// listeners of ctx.
func With(ctx context.Context, l Listener) context.Context { return &listening{ctx, l} }

// Skipped tells the listeners of ctx about s.
func Skipped(ctx context.Context, s Skip) {
	for l := nearest(ctx); l != nil; l = nearest(l.Context) {
		l.listener.Skipped(s)
	}
}

// Changed tells the listeners of ctx about c.
func Changed(ctx context.Context, c event.Change) {
	for l := nearest(ctx); l != nil; l = nearest(l.Context) {
		l.listener.Changed(c)
	}
}

type key struct{}

type listening struct {
	context.Context //nolint:containedctx // It is a context.
	listener        Listener
}

func (l *listening) Value(k any) any {
	if k == (key{}) {
		return l
	}
	return l.Context.Value(k)
}

func nearest(ctx context.Context) *listening {
	l, _ := ctx.Value(key{}).(*listening)
	return l
}

// Counts is a [Listener] that counts, for one goroutine. The zero value is empty.
type Counts struct {
	// Skips counts by service and reason, and Changes by field and reason.
	Skips, Changes map[string]map[string]int
}

// Skipped counts s.
func (c *Counts) Skipped(s Skip) { add(&c.Skips, s.Service, s.Reason) }

// Changed counts change.
func (c *Counts) Changed(change event.Change) { add(&c.Changes, change.Field, change.Reason) }

func add(counts *map[string]map[string]int, name, reason string) {
	if *counts == nil {
		*counts = map[string]map[string]int{}
	}
	if (*counts)[name] == nil {
		(*counts)[name] = map[string]int{}
	}
	(*counts)[name][reason]++
}

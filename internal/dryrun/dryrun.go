// Package dryrun lets the routes ask an app what its vendors would get of some events.
package dryrun

import (
	"context"
	"encoding/json"

	"github.com/postlude-dev/postlude/event"
)

// Result is what the vendors would get. Its JSON is a published format.
type Result struct {
	// Payloads has each vendor's tasks as they would be queued, in no fixed order.
	Payloads map[string][]json.RawMessage `json:"payloads"`
	// Rejected has, by vendor, why tasks would become dead letters without a call.
	Rejected map[string][]string `json:"rejected,omitempty"`
}

// Track is like App.Track.
type Track func(context.Context, event.Event) error

// Func calls use with a Track that sends, stores and counts nothing.
type Func func(ctx context.Context, use func(Track)) (Result, error)

// Handle lets the type that embeds it give a Func to this module's packages, and to no others.
type Handle struct{ run Func }

// Handle returns a handle on f.
func (f Func) Handle() Handle { return Handle{f} }

func (h Handle) dryRunner() Func { return h.run }

// Of returns the Func of an app.
func Of(app interface{ dryRunner() Func }) Func { return app.dryRunner() }

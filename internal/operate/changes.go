package operate

import (
	"context"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/internal/journal"
)

const maxChanges = 100

var changes = journal.List[Change]{Name: "changes", Keep: 30 * 24 * time.Hour}

// A Change is something that an operator did to a service's tasks. Its JSON is a
// stored and a published format.
type Change struct {
	At      time.Time `json:"at"`
	Service string    `json:"service"`
	// Action is "retry" or "purge" for dead letters, "purge_queue", or "forget".
	Action string `json:"action"`
	Count  int    `json:"count"`
	Who    string `json:"who"`
	Why    string `json:"why,omitzero"`
}

// record adds a change to the fleet's list, unless it changed nothing.
func (f Fleet) record(ctx context.Context, c Change, by Author) {
	if c.At, c.Who, c.Why = time.Now().UTC(), by.Who, by.Why; c.Count > 0 {
		_ = changes.Append(context.WithoutCancel(ctx), journal.Of(f.Runner), c) // The log has it too.
	}
}

// Changes returns the latest changes, newest first.
func (f Fleet) Changes(ctx context.Context) ([]Change, error) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	list, err := changes.Read(ctx, journal.Of(f.Runner))
	slices.SortFunc(list, func(a, b Change) int { return b.At.Compare(a.At) })
	return list[:min(len(list), maxChanges)], err
}

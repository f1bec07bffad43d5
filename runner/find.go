package runner

import (
	"context"
	"fmt"
	"time"
)

// Finding says what became of one task.
type Finding struct {
	Service string `json:"service"`
	// Kind is that of the task's [Reference], such as "purchase".
	Kind string `json:"kind,omitempty"`
	// State is "skipped", "scheduled", "queued", "delivered", "dead" or "dropped".
	State string `json:"state"`
	// Reason says why the task was skipped, dead or dropped.
	Reason string `json:"reason,omitempty"`
	// At is when the task reached that state, and Due when a scheduled one is due.
	At  time.Time `json:"at"`
	Due time.Time `json:"due,omitzero"`
}

// Find says what became of the tasks that have the given [ID] or [Reference], in the
// whole fleet. Each process adds to the history once a second, so a killed one
// leaves out its last second. See [Config.History].
func (r *Runner) Find(ctx context.Context, id string) ([]Finding, error) {
	if id == "" {
		return nil, nil
	}
	records, err := r.process.Find(ctx, id)
	if err != nil {
		return nil, fmt.Errorf("runner: find: %w", err)
	}
	findings := make([]Finding, len(records))
	for i, rec := range records {
		findings[i] = Finding{rec.Service, rec.Kind, rec.State, rec.Reason, rec.At.UTC(), rec.Due.UTC()}
	}
	return findings, nil
}

package breaker

import (
	"slices"
	"time"
)

// A storeClock converts this process's time to the store's. It holds one instant
// as read on both clocks. The zero value assumes that the clocks agree.
type storeClock struct{ local, store time.Time }

func (c storeClock) known() bool { return !c.store.IsZero() }

// at returns the store's time at the given local time.
func (c storeClock) at(local time.Time) time.Time {
	if !c.known() {
		return local.UTC()
	}
	return c.store.Add(local.Sub(c.local)).UTC()
}

// shifted returns a copy of st with d added to all its times.
func (st *state) shifted(d time.Duration) state {
	moved := *st
	moved.Window = slices.Clone(st.Window)
	for i := range moved.Window {
		moved.Window[i].Start = moved.Window[i].Start.Add(d)
	}
	for _, t := range []*time.Time{
		&moved.LastFailure, &moved.OpenedAt, &moved.OpenUntil, &moved.ProbeUntil, &moved.UpdatedAt, &moved.ExpiresAt,
	} {
		if !t.IsZero() {
			*t = t.Add(d)
		}
	}
	if moved.Generation != 0 {
		moved.Generation += d.Microseconds()
	}
	return moved
}

package syncx

import (
	"context"
	"time"
)

// Every runs job at the given interval, in a goroutine of its own, until Stop.
// A slow job delays no other.
func (g *Group) Every(interval time.Duration, job func(context.Context)) {
	g.Go(func(ctx context.Context) {
		tick := time.NewTicker(interval)
		defer tick.Stop()
		for Wait(ctx, tick.C) {
			job(ctx)
		}
	})
}

// Sleep waits for d and reports true, unless ctx ends first.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	return Wait(ctx, timer.C)
}

// Earliest returns the earlier of two times, where zero means never.
func Earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

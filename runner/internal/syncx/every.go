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

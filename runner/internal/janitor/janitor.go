// Package janitor looks after the queues that no process drains, such as that of a
// vendor that was switched off. Their tasks still become dead letters when they are
// too old, and their dead letters still expire.
package janitor

import (
	"context"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
)

// sweepFor bounds the time that one run spends on a service.
const sweepFor = 3 * time.Second

// Config is what Run calls.
type Config struct {
	Queue *tiers.Stack
	// Unserved returns the service of a queue that no process drains, or nil.
	Unserved func(name string) *model.Service
	// ExpireLetters deletes a service's dead letters that are past their retention.
	ExpireLetters func(ctx context.Context, service string)
	// AddDead stores tasks as dead letters, and Finish counts them.
	AddDead func(ctx context.Context, tasks []*model.Task, durable bool) error
	Finish  func(tasks []*model.Task, fate model.Fate, reason string)
}

// Run goes through every service that the queue knows, once.
func (c Config) Run(ctx context.Context) {
	accounts, stale := c.Queue.Accounts(ctx)
	if stale {
		return
	}
	for name, a := range accounts {
		if a.Letters > 0 {
			c.ExpireLetters(ctx, name)
		}
		if a.Oldest.IsZero() {
			continue
		}
		if s := c.Unserved(name); s != nil && time.Since(a.Oldest) > s.MaxAge {
			c.sweep(ctx, s)
		}
	}
}

// sweep makes dead letters of the bundles whose tasks are all too old.
func (c Config) sweep(ctx context.Context, s *model.Service) {
	ctx, cancel := context.WithTimeout(ctx, sweepFor)
	defer cancel()
	c.Queue.DissolveLogs(ctx, s.Name)
	c.Queue.Consume(ctx, s.Name, backend.Window{Bundles: 4, Bytes: 1 << 20}, func(ctx context.Context, b *backend.Bundle, durable bool) error {
		stored, err := bundle.Decode(b.Data)
		if err != nil || slices.ContainsFunc(stored, func(t bundle.Task) bool { return time.Since(time.UnixMilli(t.Since)) <= s.MaxAge }) {
			return backend.ErrLater
		}
		tasks := make([]*model.Task, len(stored))
		for i := range stored {
			tasks[i] = &model.Task{Task: stored[i], Service: s, Cause: s.TooOld()}
		}
		if c.AddDead(context.WithoutCancel(ctx), tasks, durable) != nil {
			return backend.ErrLater
		}
		c.Finish(tasks, model.Dead, model.ReasonAge)
		return nil
	})
}

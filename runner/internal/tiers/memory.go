package tiers

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// saver knows of the delayed bundles that have left memory and are not yet stored.
type saver struct {
	writes *syncx.Group
	tasks  atomic.Int64
}

// saveDelayed moves the bundles in memory that are not yet due to a durable tier. Consume would do so only when they are.
func (s *Stack) saveDelayed(ctx context.Context) {
	// A cancelled write may still be stored and then be sent twice, so only EmptyMemory cancels it.
	s.saver.writes.Go(func(ctx context.Context) {
		var tasks int64
		delayed := s.memory.Take(func(b *backend.Bundle) bool {
			if ctx.Err() != nil || !b.Due.After(time.Now()) {
				return false
			}
			tasks += int64(b.Tasks)
			s.saver.tasks.Add(int64(b.Tasks))
			return true
		})
		defer s.saver.tasks.Add(-tasks)
		rest, _ := s.Put(ctx, delayed, true)
		for _, b := range rest {
			b.Replaces = true
		}
		_, _ = s.memory.Put(ctx, rest) // It takes every replacement.
	})
	syncx.Wait(ctx, s.saver.writes.Idle())
}

// EmptyMemory takes every bundle out of memory, and returns those that no durable
// tier takes. Consume must have returned.
func (s *Stack) EmptyMemory(ctx context.Context) []*backend.Bundle {
	syncx.Wait(ctx, s.saver.writes.Idle())
	s.saver.writes.Stop()
	<-s.saver.writes.Idle()
	bundles := s.memory.Take(func(*backend.Bundle) bool { return true })
	if len(bundles) > 0 {
		s.Recheck(ctx)
	}
	rest, _ := s.Put(ctx, bundles, true)
	return rest
}

// OnlyInMemory counts the tasks that no durable tier has taken.
func (s *Stack) OnlyInMemory(ctx context.Context) int64 {
	before := s.saver.tasks.Load()
	var tasks int64
	accounts, _ := s.memory.Accounts(ctx) // It cannot fail.
	for _, a := range accounts {
		tasks += a.Tasks + a.Scheduled
	}
	return tasks + max(before, s.saver.tasks.Load())
}

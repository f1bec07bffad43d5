package tiers

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// Log is a service's ordered log in one tier. Its methods are those of
// [backend.Log] and [backend.Keys], with timeouts.
type Log struct {
	tier    *tier
	service string
}

// State is what one tier holds of a service.
type State struct {
	Log
	Heads backend.Heads
	// Err says why the tier cannot be used. Heads is then zero.
	Err error
	// Full says that it has refused the service's tasks lately.
	Full bool
}

// Survey returns the state of each tier, best first. It reads the worst first, so
// it sees a bundle that is being promoted at least once.
func (s *Stack) Survey(ctx context.Context, service string) []State {
	states := make([]State, len(s.tiers))
	for i, t := range slices.Backward(s.tiers) {
		heads, err := t.heads(ctx, service)
		states[i] = State{Log{t, service}, heads, err, t.full(service)}
	}
	return states
}

func (t *tier) heads(ctx context.Context, service string) (backend.Heads, error) {
	return ask(ctx, t, QuickTimeout, service, t.queue.Heads)
}

// Oldest returns since when the service's oldest task waits, or zero. The error is
// that of the tiers that could not be asked.
func (s *Stack) Oldest(ctx context.Context, service string) (oldest time.Time, err error) {
	for _, state := range s.Survey(ctx, service) {
		oldest, err = syncx.Earliest(oldest, state.Heads.Oldest(time.Now())), errors.Join(err, state.Err)
	}
	return oldest, err
}

// Watch is that of [backend.Bundles], for the top tier.
func (s *Stack) Watch(ctx context.Context, service string, wake chan<- struct{}) {
	top := s.tiers[0]
	top.router.Follow(ctx, service, func(ctx context.Context, name string) { top.queue.Watch(ctx, name, wake) })
}

// PromoteLogs moves the entries in the logs of lower tiers to better ones.
func (s *Stack) PromoteLogs(ctx context.Context, service string) {
	for i, t := range s.tiers[1:] {
		if better := s.tiers[:i+1]; slices.ContainsFunc(better, func(t *tier) bool { return t.outage.Load() == nil }) {
			s.moveLog(ctx, t, better, service, true)
		}
	}
}

// DissolveLogs moves the entries in all logs to the queue, for a service that is no longer ordered.
// It reports whether it found any. Those that another process is reading stay.
func (s *Stack) DissolveLogs(ctx context.Context, service string) (found bool) {
	for i, t := range s.tiers {
		found = s.moveLog(ctx, t, s.tiers[:i+1], service, false) || found
	}
	return found
}

func (s *Stack) moveLog(ctx context.Context, from *tier, to []*tier, service string, ordered bool) (found bool) {
	if heads, _ := from.heads(ctx, service); heads.Log.IsZero() {
		return false
	}
	name, _ := from.router.Name(ctx, service) // It cannot fail once heads has succeeded.
	// What is not moved now is moved at the next call.
	_ = backend.MoveLog(ctx, from.queue, name, func(ctx context.Context, b *backend.Bundle) error {
		b.Service, b.Ordered, b.Replaces = service, ordered, !ordered
		_, err := s.put(ctx, to, []*backend.Bundle{b})
		return err
	})
	return true
}

// Durable reports whether the log is on a disk or in Redis.
func (l Log) Durable() bool { return l.tier.durable }

// Claim tries claims.
func (l Log) Claim(ctx context.Context, claims []backend.Claim) ([]string, error) {
	return ask(ctx, l.tier, QuickTimeout, l.service, func(ctx context.Context, name string) ([]string, error) { return l.tier.queue.Claim(ctx, name, claims) })
}

// Release frees claims.
func (l Log) Release(ctx context.Context, claims []backend.Claim) error {
	return l.tier.try(ctx, QuickTimeout, l.service, func(ctx context.Context, name string) error { return l.tier.queue.Release(ctx, name, claims) })
}

// Entries lists the first entries.
func (l Log) Entries(ctx context.Context, limit int) ([]backend.Entry, error) {
	return ask(ctx, l.tier, timeout, l.service, func(ctx context.Context, name string) ([]backend.Entry, error) {
		return l.tier.queue.Entries(ctx, name, limit)
	})
}

// Fetch returns the data of entries.
func (l Log) Fetch(ctx context.Context, ids []string) ([][]byte, error) {
	return ask(ctx, l.tier, timeout, l.service, func(ctx context.Context, name string) ([][]byte, error) { return l.tier.queue.Fetch(ctx, name, ids) })
}

// Delete removes entries.
func (l Log) Delete(ctx context.Context, ids []string) error {
	return l.tier.try(ctx, timeout, l.service, func(ctx context.Context, name string) error { return l.tier.queue.Delete(ctx, name, ids) })
}

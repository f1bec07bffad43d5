// Package standby decides when a process reads a service's queue. A process whose
// breaker is open gives its bundles back, so that one that can reach the service
// gets them.
package standby

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
)

const (
	// headStart is how much longer a process whose last call failed stays off the
	// queue, so that another process gets the tasks and makes the probe.
	headStart = 3 * time.Second
	// checkEvery is how often a process on standby looks for tasks past their maximum age.
	checkEvery = time.Second
)

// Config is what a Standby works with.
type Config struct {
	Service *model.Service
	Breaker *breaker.Breaker
	Queue   *tiers.Stack
	// OthersSend reports whether another process sends for the service.
	OthersSend func() bool
}

// Standby is safe for concurrent use.
type Standby struct {
	cfg            Config
	lastCallFailed atomic.Bool
}

// New returns a Standby.
func New(cfg Config) *Standby { return &Standby{cfg: cfg} }

// Called records the result of a call.
func (s *Standby) Called(failed bool) {
	if s.lastCallFailed.Load() != failed {
		s.lastCallFailed.Store(failed)
	}
}

// Run runs phase until ctx ends. Whenever the process must begin or cease to read,
// Run ends the phase's context, waits for it, and starts the next.
func (s *Standby) Run(ctx context.Context, phase func(ctx context.Context, read bool)) {
	var current *syncx.Group
	stop := func() {
		if current != nil {
			current.Stop()
			<-current.Idle()
		}
	}
	defer stop()
	var reading bool
	var yieldUntil time.Time
	for {
		changed := s.cfg.Breaker.Changed()
		read, recheck := s.decide(ctx, &yieldUntil)
		if current == nil || read != reading {
			stop()
			if current, reading = syncx.NewGroup(), read; ctx.Err() == nil {
				current.Go(func(ctx context.Context) { phase(ctx, read) })
			}
		}
		select {
		case <-changed:
		case <-recheck:
		case <-ctx.Done():
			return
		}
	}
}

// decide reports whether to read now. recheck, unless it is nil, says when to ask again.
func (s *Standby) decide(ctx context.Context, yieldUntil *time.Time) (read bool, recheck <-chan time.Time) {
	status, now := s.cfg.Breaker.Status(), time.Now()
	wait := checkEvery
	switch open := status.State == breaker.Open && (status.Forced || status.OpensFor > 0); {
	case s.cfg.Service.DropOnOpen: // Its tasks must be read to be dropped.
		return true, nil
	case open && !status.Forced:
		*yieldUntil, wait = now.Add(status.OpensFor+headStart), min(wait, status.OpensFor)
	case open:
	case !now.Before(*yieldUntil) || !s.lastCallFailed.Load() || !s.cfg.OthersSend():
		return true, nil
	default:
		wait = min(wait, yieldUntil.Sub(now))
	}
	// Tasks become dead letters only when they are read.
	recheck = time.After(wait)
	oldest, _ := s.cfg.Queue.Oldest(ctx, s.cfg.Service.Name) // A tier that is unavailable cannot be read either.
	return !oldest.IsZero() && now.Sub(oldest) >= s.cfg.Service.MaxAge, recheck
}

package order

import (
	"context"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
)

const (
	// The lease on a log lasts for the service's timeout plus leaseMargin.
	leaseMargin = 10 * time.Second
	renewEvery  = 3 * time.Second
	// pauseKey is claimed by a process that asks the reader to give the lease up.
	pauseKey = "log-pause"
	// pauseEvery is how often that process claims, and pauseTTL how long its claims outlive it.
	pauseEvery = 250 * time.Millisecond
	pauseTTL   = 5 * time.Second
)

// lease is this process's claim on a service's logs, in one tier or in several.
type lease struct {
	logs    []tiers.Log
	claim   backend.Claim
	tenure  model.Tenure
	renewed time.Time
}

// renew claims the logs if that is due, and reports whether to go on reading them.
// A lease that has run out is never taken up again: another process may have had it meanwhile.
func (l *lease) renew(ctx context.Context) bool {
	now := time.Now().Round(0)
	switch since := now.Sub(l.renewed); {
	case since >= 0 && since < renewEvery: // It is negative after the clock was put back.
		return true
	case !l.renewed.IsZero() && !l.tenure.Covers(now):
		return false
	}
	l.renewed = now
	paused := false
	for _, log := range l.logs {
		// The second claim only asks whether that key is free.
		owners, err := log.Claim(ctx, []backend.Claim{l.claim, {Key: pauseKey, Owner: l.claim.Owner, TTL: time.Millisecond}})
		if err != nil {
			return false
		}
		if owners[0] != l.claim.Owner {
			l.tenure.Extend(now)
			return false
		}
		paused = paused || owners[1] != l.claim.Owner
	}
	l.tenure.Extend(now.Add(l.claim.TTL))
	return !paused
}

func (l *lease) release(ctx context.Context) {
	for _, log := range l.logs {
		_ = log.Release(ctx, []backend.Claim{l.claim}) // It also expires.
	}
}

// Pause keeps every process from reading a service's logs until resume is called. It waits until
// the reader has stored its unsent tasks and left, but no longer than a killed reader's lease lasts.
// paused is false if the reader is still there, as when no store takes its tasks back.
func Pause(ctx context.Context, queue *tiers.Stack, s *model.Service) (resume func(), paused bool) {
	owner, held := model.NewID(), make(chan struct{}, 1)
	claims := []backend.Claim{{Key: backend.LogKey, Owner: owner, TTL: pauseTTL}, {Key: pauseKey, Owner: owner, TTL: pauseTTL}}
	states, claiming := queue.Survey(ctx, s.Name), syncx.NewGroup()
	claiming.Go(func(stopped context.Context) {
		store := context.WithoutCancel(stopped)
		for again := true; again; again = syncx.Sleep(stopped, pauseEvery) {
			all := true
			for _, state := range states {
				owners, err := state.Claim(store, claims)
				all = all && (err != nil || owners[0] == owner)
			}
			if all {
				syncx.Signal(held)
			}
		}
		for _, state := range states {
			_ = state.Release(store, claims) // They also expire.
		}
	})
	waiting, cancel := context.WithTimeout(ctx, s.Timeout+leaseMargin+renewEvery)
	defer cancel()
	return func() {
		claiming.Stop()
		<-claiming.Idle()
	}, syncx.Wait(waiting, held)
}

// Seize is [Pause] for a caller that deletes the logs. It takes the lease from a reader that does
// not leave, and waits until that one has noticed and has given up its tasks.
func Seize(ctx context.Context, queue *tiers.Stack, s *model.Service) (resume func()) {
	resume, paused := Pause(ctx, queue, s)
	if paused || ctx.Err() != nil {
		return resume
	}
	for _, state := range queue.Survey(ctx, s.Name) {
		// The reader meets this claim at its next renewal. When it expires, the pause takes the key.
		_, _ = state.Claim(ctx, []backend.Claim{{Key: backend.LogKey, Owner: "seized", Window: backend.Override, TTL: 2 * renewEvery}})
	}
	syncx.Sleep(ctx, 2*renewEvery)
	return resume
}

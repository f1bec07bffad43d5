package dispatch

import (
	"context"
	"errors"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

const (
	// sweepEvery bounds how often the lists are searched for overdue tasks.
	sweepEvery = 50 * time.Millisecond
	// gatherTime is how long a probe waits for a task that has not failed, once the queue is read again.
	gatherTime = 50 * time.Millisecond
)

// Run starts calls until ctx ends. While the breaker is open, it only waits.
func (d *Dispatcher) Run(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		changed := d.cfg.Breaker.Changed()
		next := syncx.Earliest(syncx.Earliest(d.startCalls(ctx), d.sweep()), d.setAside())
		if next.IsZero() {
			timer.Stop()
		} else {
			timer.Reset(max(time.Until(next), time.Millisecond))
		}
		select {
		case <-d.wake:
		case <-changed:
		case <-timer.C:
		case <-ctx.Done():
			return
		}
	}
}

// startCalls starts as many calls as it may. It returns when to try again, or
// zero if only a new task or the end of a call can allow one.
func (d *Dispatcher) startCalls(ctx context.Context) time.Time {
	for {
		if ready, retryAt := d.ready(); !ready {
			return retryAt
		}
		// Check for a token first and spend it last: a refusal by the breaker must
		// cost no token, and a probe must not wait for one.
		if wait := d.untilToken(); wait > 0 {
			return time.Now().Add(wait)
		}
		// The breaker reserves a probe until this context's deadline.
		probeCtx, cancel := context.WithTimeout(ctx, d.cfg.MaxCallTime)
		permit, err := d.cfg.Breaker.Allow(probeCtx)
		if err != nil {
			cancel()
			return d.onBreakerOpen(err)
		}
		first := d.prepare(permit)
		if first == nil {
			// Not another round here: if all tasks are overdue, claiming probes for them would keep sweep from running.
			cancel()
			return time.Now()
		}
		d.spendToken()
		d.cfg.Calls.Go(func(ctx context.Context) {
			defer cancel()
			d.callWhileReady(ctx, first)
		})
	}
}

// ready reports whether a call might start. If it only has to wait, retryAt says until when.
func (d *Dispatcher) ready() (_ bool, retryAt time.Time) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch now := time.Now(); {
	case d.closed || d.calls >= d.pace.Limit() || d.fresh.Len()+d.backlog.Len() == 0:
		return false, time.Time{}
	case now.Before(d.idleUntil):
		return false, d.idleUntil
	case now.Before(d.searchAt):
		return false, d.searchAt
	case now.Before(d.pace.Next()):
		return false, d.pace.Next()
	}
	return true, time.Time{}
}

// untilToken returns how long the rate limits delay the next call.
func (d *Dispatcher) untilToken() (wait time.Duration) {
	if perSecond := d.cfg.Service.RatePerSecond; perSecond > 0 {
		wait = time.Duration((1 - d.limiter.Tokens()) / perSecond * float64(time.Second))
	}
	if wait <= 0 && d.cfg.Fleet != nil {
		wait = d.cfg.Fleet.Wait(false)
	}
	return wait
}

func (d *Dispatcher) spendToken() {
	if d.cfg.Service.RatePerSecond > 0 {
		d.limiter.Reserve()
	}
	if d.cfg.Fleet != nil {
		d.cfg.Fleet.Wait(true)
	}
}

// refundToken undoes spendToken for a batch that needed no call.
func (d *Dispatcher) refundToken() {
	if d.cfg.Service.RatePerSecond > 0 {
		d.limiter.ReserveN(time.Now(), -1)
	}
	if d.cfg.Fleet != nil {
		d.cfg.Fleet.Refund()
	}
}

// onBreakerOpen requeues or drops the fresh tasks, and drops the leased ones where
// the operator chose that. It returns the time to try again.
func (d *Dispatcher) onBreakerOpen(refusal error) time.Time {
	d.mu.Lock()
	d.pace.Restart()
	d.whole.sizer.restart()
	tasks := d.fresh.TakeAll()
	if d.backlogChanged && d.cfg.Service.DropOnOpen {
		d.backlogChanged = false
		tasks = append(tasks, d.backlog.Remove((*model.Task).Droppable)...)
	}
	d.requeueOrDrop(model.ReasonOpen, tasks)
	d.mu.Unlock()
	if open, ok := errors.AsType[*breaker.OpenError](refusal); ok {
		return open.RetryAt
	}
	return time.Now().Add(time.Second)
}

// sweep removes the tasks that are out of budget or too old, and returns when the
// next one will be.
func (d *Dispatcher) sweep() time.Time {
	now := time.Now()
	d.mu.Lock()
	defer d.mu.Unlock()
	if next := d.sweepAt; next.IsZero() || !now.After(next) {
		return next
	}
	var next time.Time
	overdue := func(t *model.Task) bool {
		if now.After(t.StartBy) {
			return true
		}
		next = syncx.Earliest(next, t.StartBy)
		return false
	}
	outOfBudget, tooOld := d.fresh.Remove(overdue), d.backlog.Remove(overdue)
	if !next.IsZero() && next.Sub(now) < sweepEvery {
		next = now.Add(sweepEvery)
	}
	d.sweepAt = next
	d.requeueOrDrop(model.ReasonBudget, outOfBudget)
	d.cfg.Service.Expire(tooOld)
	return next
}

func (d *Dispatcher) sweepBy(t time.Time) { d.sweepAt = syncx.Earliest(d.sweepAt, t) }

package runner

import (
	"context"
	"errors"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
)

// sweepEvery bounds how often a lane is searched for tasks whose time is up.
const sweepEvery = 50 * time.Millisecond

// dispatch starts the lane's calls. While the breaker is open it only waits.
func (l *lane) dispatch(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		changed := l.breaker.Changed()
		next := earliest(l.startCalls(ctx), l.sweep())
		if next.IsZero() {
			timer.Stop()
		} else {
			timer.Reset(max(time.Until(next), time.Millisecond))
		}
		select {
		case <-l.wake:
		case <-changed:
		case <-timer.C:
		case <-ctx.Done():
			return
		}
	}
}

// startCalls starts as many calls as it may. It returns when to try again, or
// zero if only an event can change anything.
func (l *lane) startCalls(ctx context.Context) time.Time {
	for {
		if ready, retryAt := l.ready(); !ready {
			return retryAt
		}
		// The token is only looked at here, and spent below: a refusal must cost
		// none, and a probe must not wait for one.
		if l.RatePerSecond > 0 {
			if short := 1 - l.limiter.Tokens(); short > 0 {
				return time.Now().Add(time.Duration(short / l.RatePerSecond * float64(time.Second)))
			}
		}
		// The deadline makes a probe's lease cover all that a call may take.
		lease, endLease := context.WithTimeout(ctx, tiers.KeyTimeout+l.Timeout+returnGrace)
		permit, err := l.breaker.Allow(lease)
		if err != nil {
			endLease()
			return l.refuse(err)
		}
		batch := l.takeBatch(permit.Probe())
		if len(batch) == 0 {
			permit.Done(errNoCall)
			endLease()
			continue
		}
		l.limiter.Reserve()
		l.runner.calls.run(func(ctx context.Context) {
			defer endLease()
			l.call(ctx, permit, batch)
		})
	}
}

var errNoCall = breaker.Mark(errors.New("no call was made"), breaker.Neutral)

// ready reports whether a call might start and, if only time stands in the way, when.
func (l *lane) ready() (_ bool, retryAt time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.closed || l.senders >= l.ramp.width || l.fresh.len+l.backlog.len == 0:
		return false, time.Time{}
	case time.Now().Before(l.searchAt):
		return false, l.searchAt
	}
	return true, time.Time{}
}

// refuse sees off what must not wait for the breaker, and returns when that
// admits a call again. Whole bundles stay where they are. The rest of a partly
// sent one is queued anew, so that a crash in the outage repeats none of it.
func (l *lane) refuse(err error) time.Time {
	l.mu.Lock()
	l.ramp.restart()
	tasks := l.fresh.takeAll()
	if l.untidy {
		l.untidy = false
		tasks = append(tasks, l.backlog.remove(func(t *task) bool { return l.droppable(t) || t.hold.partlySent() })...)
	}
	l.mu.Unlock()
	l.postpone(tasks, reasonOpen)
	if open, ok := errors.AsType[*breaker.OpenError](err); ok {
		return open.RetryAt
	}
	return time.Now().Add(time.Second)
}

// sweep sees off the tasks whose time is up, and returns when the next one's is.
func (l *lane) sweep() time.Time {
	now := time.Now()
	l.mu.Lock()
	if next := l.sweepAt; next.IsZero() || !now.After(next) {
		l.mu.Unlock()
		return next
	}
	var next time.Time
	overdue := func(t *task) bool {
		if now.After(t.until) {
			return true
		}
		next = earliest(next, t.until)
		return false
	}
	late, old := l.fresh.remove(overdue), l.backlog.remove(overdue)
	if !next.IsZero() && next.Sub(now) < sweepEvery {
		next = now.Add(sweepEvery)
	}
	l.sweepAt = next
	l.mu.Unlock()

	l.postpone(late, reasonBudget)
	l.bury(&cause{reasonAge, "still not delivered after " + l.MaxAge.String()}, old...)
	return next
}

func (l *lane) sweepBy(t time.Time) {
	l.sweepAt = earliest(l.sweepAt, t)
}

// callEnded frees a call's sender and keys.
func (l *lane) callEnded(keys []string, probe, succeeded bool) {
	l.mu.Lock()
	if !probe {
		l.senders--
		if succeeded {
			l.ramp.succeed()
		}
	}
	for _, key := range keys {
		delete(l.busyKeys, key)
	}
	l.untidy, l.searchAt = true, time.Time{}
	l.mu.Unlock()
	backend.Signal(l.wake)
}

// ramp is the number of calls that a lane may make at once. After an outage it
// starts from one and grows by an eighth of the full number for each second with
// a success, so that the backlog does not fell the service again.
type ramp struct {
	width, max int
	since      time.Time // of the first success at this width
}

func (r *ramp) restart() { r.width, r.since = 1, time.Time{} }

func (r *ramp) succeed() {
	switch {
	case r.width == r.max:
	case r.since.IsZero():
		r.since = time.Now()
	case time.Since(r.since) >= time.Second:
		r.width, r.since = min(r.width+max(r.max/8, 1), r.max), time.Now()
	}
}

// earliest returns the earlier of two times, where zero means never.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

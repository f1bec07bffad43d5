package runner

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/postlude-dev/postlude/breaker"
)

// timeoutRest is how long a sender rests after a call that timed out.
const timeoutRest = 50 * time.Millisecond

// call makes one call with a batch, tells the breaker, and sees every task off.
// Its context ends only when a shutdown runs out of time.
func (l *lane) call(running context.Context, permit breaker.Permit, batch []*task) {
	var keys []string
	for _, t := range batch {
		for key := range t.EachKey {
			keys = append(keys, key)
		}
	}
	a := attempt{lane: l}
	if len(keys) > 0 {
		batch = l.withoutSuperseded(running, batch)
		permit = permit.Restart()
	}
	whole := a.send(running, batch)
	switch a.cancelled = running.Err() != nil; {
	case a.cancelled:
		whole = breaker.Mark(whole, breaker.Neutral)
	case verdictOf(whole, failed) == failed && (errors.Is(whole, breaker.ErrOpen) || errors.Is(whole, context.Canceled)):
		// Neither is our doing, so it is an outage behind Send.
		whole = breaker.Mark(whole, breaker.Failure)
	}
	a.paced = permit.Done(whole) == breaker.Failure && permit.Probe()
	a.settle()
	if a.plain == unsure && !permit.Probe() {
		// The calls beside it may be about to time out too, and open the breaker. A
		// full batch would be built for nothing, on the cores that serve pages.
		wait(running, time.After(timeoutRest))
	}
	l.callEnded(keys, permit.Probe(), whole == nil)
}

// attempt is one call and its answer.
type attempt struct {
	lane *lane

	tasks     []*task
	answer    error   // for all tasks,
	each      []error // unless there is one for each
	plain     verdict // what an error that is no answer means
	cancelled bool    // by a shutdown
	paced     bool    // it was a probe, and has opened the breaker again
}

// send calls the service with those tasks of the batch that are fit for it. It
// returns what the breaker should hear.
func (a *attempt) send(running context.Context, batch []*task) error {
	if len(batch) == 0 {
		return errNoCall
	}
	l := a.lane
	ctx, cancel := context.WithTimeout(running, l.Timeout)
	defer cancel()

	// Decoding and Check are user code too.
	var send func(context.Context) error
	var unfit []*cause
	err := l.runner.userCode.call(ctx, l.name, func(context.Context) error {
		send, unfit = l.load(batch)
		return nil
	})
	if err != nil {
		a.tasks, a.answer = batch, Failed(fmt.Errorf("decoding or Check %w", err))
		return errNoCall
	}
	for i, t := range batch {
		if unfit[i] != nil {
			l.bury(unfit[i], t)
		} else {
			a.tasks = append(a.tasks, t)
		}
	}
	if len(a.tasks) == 0 {
		return errNoCall
	}

	start := time.Now()
	a.answer = l.runner.userCode.call(context.WithValue(ctx, batchKey{}, a.tasks), l.name, send)
	a.observe(start)
	a.plain = failed
	if ctx.Err() != nil {
		a.plain = unsure
	}
	e, ok := errors.AsType[*eachError](a.answer)
	switch {
	case ok && len(e.answers) == len(a.tasks):
		a.each = e.answers
		return e.whole()
	case ok:
		a.answer = Unsure(fmt.Errorf("%d answers were given for %d tasks", len(e.answers), len(a.tasks)))
	case errors.Is(a.answer, errPanic), errors.Is(a.answer, errAbandoned):
		a.answer = Unsure(fmt.Errorf("the call %w", a.answer))
	}
	return a.answer
}

func (a *attempt) observe(start time.Time) {
	l := a.lane
	l.account.observe(callSeconds, time.Since(start).Seconds())
	l.account.observe(batchSize, float64(len(a.tasks)))
	var until time.Time
	for _, t := range a.tasks {
		if t.hold == nil {
			until = earliest(until, t.until)
		}
	}
	if !until.IsZero() {
		l.account.observeBudget(until.Add(l.Timeout), l.runner.cfg.Budget)
	}
}

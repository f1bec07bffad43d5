// Package retry decides each task's next step after a call. It has no state, lock
// or clock.
package retry

import (
	"errors"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

// A task's delay doubles with each failure, from firstBackoff to maxBackoff.
const (
	firstBackoff = time.Second
	maxBackoff   = 10 * time.Minute
)

// failure is a task that may be tried again, with the answer that it got.
type failure struct {
	*model.Task
	verdict model.Verdict
	err     error
}

// Decide adds the next step of each task of a call to the plan, and updates the
// tasks' attempts, batch limits and due times. jitter, from 0 to 1, spreads a
// delay by a quarter either way. One value serves the whole call, so that its
// tasks stay in one bundle.
func Decide(p *Plan, call model.Result, now time.Time, jitter float64) {
	p.Store = append(p.Store, call.Invalid...)
	if call.Err == nil {
		p.Delivered = call.Tasks
		return
	}
	if v, _ := call.AnswerFor(0); v == model.Rejected && call.Each == nil && len(call.Tasks) > 1 {
		// The service did not say which task is wrong, so halve the batch to find it.
		for _, t := range call.Tasks {
			t.BatchLimit = half(len(call.Tasks))
		}
		p.Resend = append(p.Resend, call.Tasks...)
		return
	}

	var failures []failure
	for i, t := range call.Tasks {
		switch v, err := call.AnswerFor(i); {
		case v == model.Accepted:
			p.Delivered = append(p.Delivered, t)
		case v == model.Rejected:
			t.Attempts++
			p.DeadLetter(&model.Cause{Reason: model.ReasonRejected, Message: model.Message(err)}, t)
		case v == model.Unsure && (t.Service.DeadIfUnsure || t.Has(bundle.NoResend)) && !t.Droppable():
			t.Attempts++
			p.fail(err, 1)
			p.DeadLetter(&model.Cause{Reason: model.ReasonUnsure, Message: model.Message(err)}, t)
		default:
			failures = append(failures, failure{t, v, err})
		}
	}
	if len(failures) > 0 && !call.Cancelled {
		p.fail(failures[0].err, len(failures))
	}
	for _, f := range failures {
		switch {
		case f.Droppable(), call.Cancelled:
			p.RequeueOrDrop(model.ReasonFailed, f.Task)
		case call.FailedProbe:
			p.afterFailedProbe(f.Task)
		case call.Fault == model.OtherBreaker:
			p.awaitBreaker(f, now, jitter)
		case call.Fault == model.SetupFault, f.verdict == model.Throttled:
			p.backOff(f.Task, now, jitter)
		default:
			p.spendAttempt(f, len(failures), now, jitter)
		}
	}
}

// afterFailedProbe spends no attempt and sets no delay: the outage is at fault, and the
// breaker decides when the next call is made. Unless the service is ordered, the task
// goes behind the backlog, so that later probes reach other tasks.
func (p *Plan) afterFailedProbe(t *model.Task) {
	if t.Leased() && t.Service.Ordered {
		p.Resend = append(p.Resend, t)
	} else {
		p.Store = append(p.Store, t)
	}
}

// awaitBreaker queues a task until the breaker that refused it admits a call.
func (p *Plan) awaitBreaker(f failure, now time.Time, jitter float64) {
	if open, ok := errors.AsType[*breaker.OpenError](f.err); ok && open.RetryAt.After(now) {
		f.Due = open.RetryAt
		p.Store = append(p.Store, f.Task)
		return
	}
	p.backOff(f.Task, now, jitter)
}

// spendAttempt queues a task for later, or makes it a dead letter after its last attempt.
// It failed along with others, as one of batchSize.
func (p *Plan) spendAttempt(f failure, batchSize int, now time.Time, jitter float64) {
	t := f.Task
	if t.Attempts++; t.Attempts >= t.Service.MaxAttempts {
		p.DeadLetter(&model.Cause{Reason: model.ReasonAttempts, Message: model.Message(f.err)}, t)
		return
	}
	if t.Attempts > 1 && batchSize > 1 {
		// One task may fail the whole batch. Split it, and restart the delays,
		// since the other tasks are not at fault.
		t.BatchLimit, t.Backoff = half(batchSize), 0
	}
	p.backOff(t, now, jitter)
}

// backOff queues a task for after its next delay.
func (p *Plan) backOff(t *model.Task, now time.Time, jitter float64) {
	delay := min(firstBackoff<<min(max(t.Backoff, 0), 20), maxBackoff)
	t.Due = now.Add(time.Duration(float64(delay) * (0.75 + jitter/2)))
	t.Backoff++
	p.Store = append(p.Store, t)
}

func half(n int) int { return (n + 1) / 2 }

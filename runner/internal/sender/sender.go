// Package sender makes one call to a service, and reads its answer.
package sender

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/safecall"
	"github.com/postlude-dev/postlude/runner/internal/stats"
)

// Decoder decodes and checks a batch. It returns the call that sends the valid
// tasks, and, unless all are valid, a cause at the index of each that is not.
type Decoder func(batch []*model.Task) (send func(context.Context) error, invalid []*model.Cause)

// Sender sends one service's batches. It has no state, and is safe for concurrent use.
type Sender struct {
	Service *model.Service
	Decode  Decoder
	Caller  *safecall.Caller
	Account *stats.Account
	// Tracer, if set, makes each call.
	Tracer Tracer
}

// Tracer traces a call. It gets the traceparent of each task, which may be empty.
type Tracer interface {
	Call(ctx context.Context, service string, parents []string, send func(context.Context) error) error
}

// Send calls the service with the valid tasks of a batch, which may be empty. ctx ends
// only when a shutdown runs out of time.
func (s *Sender) Send(ctx context.Context, batch []*model.Task) model.Result {
	var r model.Result
	r.Overall = s.call(ctx, batch, &r)
	r.Succeeded = r.Overall == nil
	switch r.Cancelled = ctx.Err() != nil; {
	case r.Cancelled:
		r.Overall = breaker.Mark(r.Overall, breaker.Neutral)
	case r.Verdict() == model.Failed && errors.Is(r.Overall, context.Canceled):
		// Send cancelled its own context. We are not shutting down, so count a failure.
		r.Overall = breaker.Mark(r.Overall, breaker.Failure)
	}
	return r
}

// call fills in r, and returns the error by which the call as a whole is judged.
func (s *Sender) call(ctx context.Context, batch []*model.Task, r *model.Result) error {
	if len(batch) == 0 {
		return model.ErrNoCall
	}
	ctx, cancel := context.WithTimeout(ctx, s.Service.Timeout)
	defer cancel()

	// Decoding and Check are user code too. They share the call's goroutine, which
	// may be abandoned, so it hands their result over only if nobody has given up on it.
	var handed atomic.Pointer[decoded]
	err := s.Caller.Call(ctx, s.Service.Name, func(ctx context.Context) error {
		d := s.decode(batch)
		if !handed.CompareAndSwap(nil, d) || len(d.valid) == 0 {
			return nil
		}
		return d.send(model.WithCall(ctx, &d.valid))
	})
	d := handed.Swap(givenUp)
	if d == nil {
		r.Tasks, r.Err = batch, failed(fmt.Errorf("decoding or Check %w", err))
		return model.ErrNoCall
	}
	for i, cause := range d.causes {
		if batch[i].Cause = cause; cause != nil {
			r.Invalid = append(r.Invalid, batch[i])
		}
	}
	if r.Tasks = d.valid; len(r.Tasks) == 0 {
		return model.ErrNoCall
	}
	r.Err, r.Took, r.TimedOut = withVerdict(err), time.Since(d.at), ctx.Err() != nil
	s.Account.ObserveCall(r.Tasks, r.Took)

	each, ok := errors.AsType[*model.EachError](r.Err)
	switch {
	case ok && len(each.Answers) == len(r.Tasks):
		each = &model.EachError{Answers: withVerdicts(each.Answers)}
		r.Err, r.Each = each, each.Answers
		return each.Overall()
	case ok:
		r.Err = unsure(fmt.Errorf("%d answers were given for %d tasks", len(each.Answers), len(r.Tasks)))
	case errors.Is(r.Err, safecall.ErrPanic), errors.Is(r.Err, safecall.ErrAbandoned):
		r.Err = unsure(fmt.Errorf("the call %w", r.Err))
	}
	return r.Err
}

// decoded is a batch that is ready to be sent.
type decoded struct {
	valid  []*model.Task
	causes []*model.Cause // by index in the batch; nil if all tasks are valid
	send   func(context.Context) error
	at     time.Time
}

var givenUp = new(decoded)

// decode changes neither the batch nor its tasks.
func (s *Sender) decode(batch []*model.Task) *decoded {
	d := &decoded{valid: batch}
	if d.send, d.causes = s.Decode(batch); d.causes != nil {
		d.valid = nil
		for i, t := range batch {
			if d.causes[i] == nil {
				d.valid = append(d.valid, t)
			}
		}
	}
	if s.Tracer != nil {
		d.send = s.traced(d.send, d.valid)
	}
	d.at = time.Now()
	return d
}

func (s *Sender) traced(send func(context.Context) error, tasks []*model.Task) func(context.Context) error {
	parents := make([]string, len(tasks))
	for i, t := range tasks {
		parents[i] = t.Optional().Trace
	}
	return func(ctx context.Context) error { return s.Tracer.Call(ctx, s.Service.Name, parents, send) }
}

// Package pipeline connects the runner's stages. It is the only package that knows all of them.
//
//	Defer → scope ──┐                                  ┌→ End: ledger, history, hook
//	                ├→ dispatch → sender → retry → exit┤
//	queue → reader ─┘                                  └→ Store: writer → queue, dead letters
package pipeline

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/dispatch"
	"github.com/postlude-dev/postlude/runner/internal/fleetrate"
	"github.com/postlude-dev/postlude/runner/internal/health"
	"github.com/postlude-dev/postlude/runner/internal/keys"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/order"
	"github.com/postlude-dev/postlude/runner/internal/retry"
	"github.com/postlude-dev/postlude/runner/internal/safecall"
	"github.com/postlude-dev/postlude/runner/internal/sender"
	"github.com/postlude-dev/postlude/runner/internal/standby"
)

// Definition is what a service brings to its pipeline.
type Definition struct {
	Service  *model.Service
	Disabled bool
	Breaker  *breaker.Breaker
	Decode   sender.Decoder
	// Derive, if set, gives a stored task the order key of its payload.
	Derive  func(*bundle.Task)
	Subject Subject
}

// Pipeline is the stages of one service, and that service's sink. It is safe for concurrent use.
type Pipeline struct {
	Definition
	*exit

	dispatcher *dispatch.Dispatcher
	sender     sender.Sender
	standby    *standby.Standby
	health     *health.Watch
	sequencer  *order.Sequencer   // nil unless the service is ordered
	fleetRate  *fleetrate.Limiter // nil unless the service has such a limit

	// released counts the tasks that are done although the queue still counts them.
	released atomic.Int64
}

// pipelineOf returns nil for a function task.
func pipelineOf(t *model.Task) *Pipeline {
	p, _ := t.Service.Sink.(*Pipeline)
	return p
}

func newPipeline(proc *Process, d Definition) *Pipeline {
	s := d.Service
	p := &Pipeline{Definition: d, exit: proc.newExit(s), health: health.NewWatch(s, &proc.problems, proc.fleet.Name())}
	s.Sink = p
	p.sender = sender.Sender{Service: s, Decode: d.Decode, Caller: proc.caller, Account: p.account, Tracer: proc.cfg.Tracer}
	calls := dispatch.Config{
		Service: s, Breaker: d.Breaker, Calls: proc.calls, Call: p.call, MaxCallTime: keys.CheckTime + s.Timeout + safecall.Grace,
		AssignPartitions: p.assignPartitions, OnSetAside: p.account.Read,
	}
	if s.FleetRatePerSecond > 0 {
		p.fleetRate = fleetrate.New(fleetrate.Config{
			PerSecond: s.FleetRatePerSecond, Senders: func() int { return 1 + proc.fleet.OtherSenders(s.Name) },
			Reserve: func(ctx context.Context, d time.Duration) (time.Duration, error) {
				return proc.queue.Reserve(ctx, s.Name, d)
			},
		})
		calls.Fleet = p.fleetRate
	}
	p.dispatcher = dispatch.New(calls)
	p.standby = standby.New(standby.Config{
		Service: s, Breaker: d.Breaker, Queue: proc.queue, OthersSend: func() bool { return proc.fleet.OtherSenders(s.Name) > 0 },
	})
	if s.Ordered {
		p.sequencer = order.New(order.Config{
			Service: s, Queue: proc.queue, Dispatcher: p.dispatcher, Derive: p.derive,
			Unreadable: p.unreadable, Released: &p.released, IgnoreBacklog: !proc.reads(),
		})
	}
	return p
}

// begin gives a new task its id and times.
func (p *Pipeline) begin(t *model.Task) {
	now := time.Now()
	t.Since = now.UnixMilli()
	if t.ID == "" {
		t.ID = model.NewID()
	}
	if t.Optional().Ref != "" {
		p.health.OrderTaken()
	}
	if t.Due.After(now) {
		t.Due = model.NextSecond(t.Due)
		t.Since = t.Due.UnixMilli()
	} else {
		t.Due = time.Time{}
	}
	if e := t.Optional(); t.Keys != "" || e.OrderKey != "" || e.UniqueKey != "" || t.Scheduled() {
		t.SetStamp(p.process.clock.Next(now))
	}
}

// add takes the tasks of a scope that has ended. Their budget ends at deadline. It never blocks.
func (p *Pipeline) add(tasks []*model.Task, deadline time.Time) {
	p.keys.Deferred(tasks)
	// A stop waits for the calls of the tasks that it found, not for an endless chain of them.
	stopping := p.process.gate.stopping()
	waits := func(t *model.Task) bool { return t.Scheduled() || stopping && t.FollowUp }
	if slices.ContainsFunc(tasks, waits) {
		var queued []*model.Task
		queued, tasks = model.Partition(tasks, waits)
		p.enqueue(queued)
	}
	p.dispatcher.Add(tasks, deadline)
}

// enqueue stores new tasks. The dispatcher first queues the waiting ones that they must not overtake.
func (p *Pipeline) enqueue(tasks []*model.Task) {
	if slices.ContainsFunc(tasks, (*model.Task).Scheduled) {
		var scheduled []*model.Task
		scheduled, tasks = model.Partition(tasks, (*model.Task).Scheduled)
		p.Store(scheduled)
	}
	p.dispatcher.Store(tasks)
}

// Do makes a call in the caller's goroutine, behind the breaker and the rate limits.
func (p *Pipeline) Do(ctx context.Context, fn func(context.Context) error) error {
	failed, err := p.dispatcher.Do(ctx, fn)
	if failed {
		p.account.Fail(err, 0)
	}
	p.health.Answered(err)
	return err
}

// Cancel drops the waiting tasks that have the key: now, or when the batch in ctx is committed.
func (p *Pipeline) Cancel(ctx context.Context, key string) error {
	if key == "" {
		return errors.New("the key is empty")
	}
	c := cancellation{p, model.Digest(key), p.process.clock.NextCancel(time.Now())}
	if p.process.join(ctx, false, func(b *Batch, _ time.Time) { b.cancellations = append(b.cancellations, c) }) {
		return nil
	}
	return c.store()
}

// Skip counts something that the service was not sent on purpose. t, which may be
// nil, has the ids under which the history records it.
func (p *Pipeline) Skip(reason string, t *model.Task) {
	if t != nil {
		t.Service = p.Service
	}
	p.skip(reason, t)
	p.health.Skipped(reason, t != nil && t.Optional().Ref != "")
}

// Note counts something that changes no task's fate.
func (p *Pipeline) Note(reason string, n int) { p.account.Note(reason, n) }

// call sends one batch, and passes each of its tasks on.
func (p *Pipeline) call(ctx context.Context, c *dispatch.Call) model.Result {
	if slices.ContainsFunc(c.Batch, (*model.Task).Leased) {
		p.account.Read()
	}
	var plan retry.Plan
	batch, held := p.keys.Check(ctx, &plan, c.Batch)
	batch, erasures := p.dropForgotten(ctx, &plan, batch)
	defer erasures.Release()
	c.Begin()
	result := p.sender.Send(ctx, batch)
	p.report(c, &result)
	retry.Decide(&plan, result, time.Now(), rand.Float64())
	p.keys.Settle(held, plan.Delivered)
	p.apply(plan)
	return result
}

// report passes a call's result to all who judge the service by it.
func (p *Pipeline) report(c *dispatch.Call, r *model.Result) {
	// A partition's failure says nothing of the service.
	if len(r.Tasks) == 0 || r.Cancelled || p.Service.Partition != nil && !r.Succeeded {
		c.Done(r)
		return
	}
	// These come first: an opening breaker wakes standby, and makes the status look for its cause.
	p.standby.Called(!r.Succeeded)
	if p.Service.Partition == nil {
		p.health.Answered(r.Err)
	}
	c.Done(r)
	p.health.Called(r)
}

// apply carries out the plan of a call. It never blocks.
func (p *Pipeline) apply(plan retry.Plan) {
	if plan.Failed > 0 {
		p.account.Fail(plan.Failure, plan.Failed)
	}
	p.End(plan.Delivered, model.Delivered, "")
	for _, d := range plan.Dropped {
		p.End(d.Tasks, model.Dropped, d.Reason)
	}
	p.dispatcher.Return(plan.Resend, plan.Store)
}

// derive gives order keys to the stored tasks that have none.
func (p *Pipeline) derive(ctx context.Context, tasks []bundle.Task) {
	keyless := func(t bundle.Task) bool { return t.Optional().OrderKey == "" }
	if p.Derive == nil || !slices.ContainsFunc(tasks, keyless) {
		return
	}
	// After a panic in the user's function, the rest of the tasks stay without a key.
	_ = p.process.caller.Call(context.WithoutCancel(ctx), p.Service.Name, func(context.Context) error {
		for i := range tasks {
			if keyless(tasks[i]) {
				p.Derive(&tasks[i])
			}
		}
		return nil
	})
}

// unreadable keeps an entry that this release cannot decode. A newer one stays
// queued for a newer process, and a damaged one becomes a dead letter. Nil says
// that the entry may be deleted.
func (p *Pipeline) unreadable(ctx context.Context, entry []byte, durable bool, why error) error {
	if errors.Is(why, bundle.ErrNewer) {
		p.account.Note("newer_format", 1)
		p.account.Fail(fmt.Errorf("%w, and waits for a newer worker", why), 0)
		p.health.NewerFormat()
		return backend.ErrLater
	}
	if p.damaged(context.WithoutCancel(ctx), p.Service.Name, entry, why, durable) != nil {
		return backend.ErrLater
	}
	return nil
}

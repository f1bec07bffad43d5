// Package pipeline connects the runner's stages. It is the only package that knows all of them.
//
//	Defer → scope ──┐                                ┌→ ledger (ended)
//	                ├→ dispatch → sender → retry.Plan
//	queue → reader ─┘                                └→ writer → queue, dead letters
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
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/dispatch"
	"github.com/postlude-dev/postlude/runner/internal/fleetrate"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/order"
	"github.com/postlude-dev/postlude/runner/internal/reader"
	"github.com/postlude-dev/postlude/runner/internal/retry"
	"github.com/postlude-dev/postlude/runner/internal/safecall"
	"github.com/postlude-dev/postlude/runner/internal/sender"
	"github.com/postlude-dev/postlude/runner/internal/standby"
	"github.com/postlude-dev/postlude/runner/internal/stats"
	"github.com/postlude-dev/postlude/runner/internal/supersede"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
	"github.com/postlude-dev/postlude/runner/internal/unique"
)

// Definition is what a service brings to its pipeline.
type Definition struct {
	Service  *model.Service
	Disabled bool
	Breaker  *breaker.Breaker
	Decode   sender.Decoder
	// Derive, if set, gives a stored task the order key of its payload.
	Derive func(*bundle.Task)
}

// Pipeline is the stages of one service. It is safe for concurrent use.
type Pipeline struct {
	Definition
	Account *stats.Account

	shared     *Shared
	dispatcher *dispatch.Dispatcher
	sender     sender.Sender
	reader     *reader.Reader
	standby    *standby.Standby
	versions   *supersede.Versions
	claims     *unique.Claims
	sequencer  *order.Sequencer   // nil unless the service is ordered
	fleetRate  *fleetrate.Limiter // nil unless the service has such a limit

	// released counts the tasks that are done although the queue still counts them.
	released     atomic.Int64
	skips        skipWatch
	unauthorized atomic.Bool
}

func (sh *Shared) newPipeline(d Definition) *Pipeline {
	s := d.Service
	p := &Pipeline{
		Definition: d, Account: sh.Ledger.Account(s.Name), shared: sh,
		versions: supersede.New(s, sh.Queue), claims: unique.New(s, sh.Queue),
	}
	p.sender = sender.Sender{Service: s, Decode: d.Decode, Caller: sh.Caller, Observe: p.Account.ObserveCall, Answered: p.answered}
	if trace := sh.cfg.Trace; trace != nil {
		p.sender.Tracer = func(ctx context.Context, parents []string, send func(context.Context) error) error {
			return trace(ctx, s.Name, parents, send)
		}
	}
	calls := dispatch.Config{
		Service: s, Breaker: d.Breaker, Calls: sh.Calls, Call: p.call, MaxCallTime: tiers.QuickTimeout + s.Timeout + safecall.Grace,
		Apply: func(plan retry.Plan) { p.apply(plan, false) },
	}
	if s.FleetRatePerSecond > 0 {
		p.fleetRate = fleetrate.New(fleetrate.Config{
			PerSecond: s.FleetRatePerSecond, Senders: func() int { return 1 + sh.Fleet.OtherSenders(s.Name) },
			Reserve: func(ctx context.Context, d time.Duration) (time.Duration, error) {
				return sh.Queue.Reserve(ctx, s.Name, d)
			},
		})
		calls.Fleet = p.fleetRate
	}
	p.dispatcher = dispatch.New(calls)
	p.reader = reader.New(reader.Config{
		Service: s, Dispatch: p.dispatcher.AddLeased, Revoke: p.dispatcher.Revoke, Requeue: sh.Writer.Add,
		Damaged: p.damaged, Newer: p.newer, Released: &p.released,
	})
	p.standby = standby.New(standby.Config{
		Service: s, Breaker: d.Breaker, OthersSend: func() bool { return sh.Fleet.OtherSenders(s.Name) > 0 },
		Oldest: func(ctx context.Context) time.Time {
			oldest, _ := sh.Queue.Oldest(ctx, s.Name) // A tier that is unavailable cannot be read either.
			return oldest
		},
	})
	if s.Ordered {
		p.sequencer = order.New(order.Config{
			Service: s, Queue: sh.Queue, Dispatcher: p.dispatcher, Write: sh.Writer.Add, Derive: p.derive,
			Unreadable: p.reader.Unreadable, Released: &p.released, IgnoreBacklog: !sh.reads(),
		})
	}
	return p
}

// start runs the goroutines of the service.
func (p *Pipeline) start() {
	sh, name := p.shared, p.Service.Name
	if p.fleetRate != nil {
		sh.Background.Go(p.fleetRate.Run)
	}
	if p.Disabled {
		return
	}
	if sh.cfg.QueueOnly {
		p.dispatcher.Close()
	} else {
		sh.Calls.Go(p.dispatch)
	}
	switch {
	case p.sequencer != nil:
		p.startOrdered()
	case sh.reads():
		sh.Consumers.Go(func(ctx context.Context) { p.standby.Run(ctx, p.consume(p.reader.Handle)) })
		sh.Consumers.Go(func(ctx context.Context) { // The service may have been ordered until now.
			for sh.Queue.DissolveLogs(ctx, name); syncx.Sleep(ctx, time.Minute); {
				sh.Queue.DissolveLogs(ctx, name)
			}
		})
	default:
		sh.Consumers.Go(func(ctx context.Context) { p.consume(nil)(ctx, false) })
	}
}

func (p *Pipeline) startOrdered() {
	sh := p.shared
	sh.Consumers.Every(time.Second, func(ctx context.Context) { sh.Queue.PromoteLogs(ctx, p.Service.Name) })
	sh.Consumers.Go(func(ctx context.Context) { p.consume(p.sequencer.Adopt)(ctx, sh.reads()) })
	switch {
	case sh.reads():
		sh.Consumers.Go(p.sequencer.Watch)
		sh.Consumers.Go(func(ctx context.Context) { p.standby.Run(ctx, p.sequencer.Run) })
	case !sh.cfg.QueueOnly:
		sh.Consumers.Go(func(ctx context.Context) { p.sequencer.Run(ctx, false) })
	}
}

// consume returns a job that passes bundles to handle if read is set. Otherwise it
// only moves bundles out of fallback queues.
func (p *Pipeline) consume(handle tiers.Handler) func(ctx context.Context, read bool) {
	return func(ctx context.Context, read bool) {
		handle := handle
		if !read {
			handle = nil
		}
		p.shared.Queue.Consume(ctx, p.Service.Name, p.reader.Window(), handle)
	}
}

func (p *Pipeline) dispatch(ctx context.Context) {
	if p.sequencer != nil {
		select {
		case <-p.sequencer.Ready():
		case <-p.shared.Consumers.Stopped(): // A shutdown came first.
			p.sequencer.LookOnce(ctx)
		}
	}
	p.dispatcher.Run(ctx)
}

// Begin gives a new task its service, id and times.
func (p *Pipeline) Begin(t *model.Task) {
	now := time.Now()
	t.Service, t.Since = p.Service, now.UnixMilli()
	if t.ID == "" {
		t.ID = model.NewID()
	}
	if e := t.Optional(); t.Keys != "" || e.OrderKey != "" || e.UniqueKey != "" {
		t.Stamp = p.shared.Clock.Next(now)
		t.Since = t.Stamp / 1000 // Unlike the wall clock, it never steps back.
	}
	if !t.Due.After(now) {
		t.Due = time.Time{}
		return
	}
	// Tasks that are due in the same second share bundles.
	t.Due = time.Unix(t.Due.Add(time.Second-1).Unix(), 0)
	t.Since = t.Due.UnixMilli()
}

// Add takes the tasks of a scope that has ended. Their budget ends at deadline. It never blocks.
func (p *Pipeline) Add(tasks []*model.Task, deadline time.Time) {
	p.versions.Note(tasks)
	if slices.ContainsFunc(tasks, (*model.Task).Scheduled) {
		var scheduled []*model.Task
		scheduled, tasks = model.Partition(tasks, (*model.Task).Scheduled)
		p.shared.Writer.Add(scheduled)
	}
	p.dispatcher.Add(tasks, deadline)
}

// Close starts no further call, and queues the fresh tasks, now and from now on.
func (p *Pipeline) Close() { p.dispatcher.Close() }

// Do makes a call in the caller's goroutine, behind the breaker and the rate limits.
func (p *Pipeline) Do(ctx context.Context, fn func(context.Context) error) error {
	failed, err := p.dispatcher.Do(ctx, fn)
	if failed {
		p.Account.Fail(err, 0)
	}
	p.watchCredentials(err)
	return err
}

// Cancel drops the waiting tasks that have the key.
func (p *Pipeline) Cancel(ctx context.Context, key string) error {
	if key == "" {
		return errors.New("the key is empty")
	}
	if err := p.versions.Cancel(context.WithoutCancel(ctx), &p.shared.Clock, model.Digest(key)); err != nil {
		return fmt.Errorf("%w: %w", model.ErrUnavailable, err)
	}
	return nil
}

// call sends one batch, and passes each of its tasks on.
func (p *Pipeline) call(ctx context.Context, permit breaker.Permit, batch []*model.Task) model.Result {
	var plan retry.Plan
	batch = p.claims.Check(ctx, &plan, order.HoldBack(&plan, p.versions.Check(ctx, &plan, batch)))
	// The time spent asking the store must not make the call count as slow.
	result := p.sender.Send(ctx, permit.Restart(), batch)
	retry.Decide(&plan, result, time.Now(), rand.Float64())
	p.apply(plan, true)
	return result
}

// answered learns the answer to a call before the breaker does.
func (p *Pipeline) answered(r model.Result) {
	if len(r.Tasks) > 0 && !r.Cancelled {
		p.standby.Called(!r.Succeeded)
		p.watchCredentials(r.Err)
	}
}

// apply carries out a plan. It never blocks.
func (p *Pipeline) apply(plan retry.Plan, fromCall bool) {
	if plan.Failed > 0 {
		p.Account.Fail(plan.Failure, plan.Failed)
	}
	p.shared.Ledger.Finish(plan.Delivered, model.Delivered, "")
	for _, d := range plan.Dropped {
		p.shared.Ledger.Finish(d.Tasks, model.Dropped, d.Reason)
	}
	p.dispatcher.PushFront(plan.Resend)
	if p.sequencer != nil {
		var queued []*model.Task
		plan.Store, queued = model.Partition(plan.Store, func(t *model.Task) bool { return t.Cause != nil })
		if len(queued) > 0 {
			p.sequencer.Store(queued, fromCall)
		}
	}
	p.shared.Writer.Add(plan.Store)
}

// derive gives order keys to the stored tasks that have none.
func (p *Pipeline) derive(ctx context.Context, tasks []bundle.Task) {
	keyless := func(t bundle.Task) bool { return t.Optional().OrderKey == "" }
	if p.Derive == nil || !slices.ContainsFunc(tasks, keyless) {
		return
	}
	// After a panic in the user's function, the rest of the tasks stay without a key.
	_ = p.shared.Caller.Call(context.WithoutCancel(ctx), p.Service.Name, func(context.Context) error {
		for i := range tasks {
			if keyless(tasks[i]) {
				p.Derive(&tasks[i])
			}
		}
		return nil
	})
}

func (p *Pipeline) damaged(ctx context.Context, entry []byte, why error, durable bool) error {
	err := p.shared.Dead.AddDamaged(ctx, p.Service.Name, entry, why, durable)
	if err == nil {
		p.Account.End(model.Dead, model.ReasonUndecodable, 1)
	}
	return err
}

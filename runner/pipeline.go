package runner

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/deadletter"
	"github.com/postlude-dev/postlude/runner/internal/dispatch"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/reader"
	"github.com/postlude-dev/postlude/runner/internal/retry"
	"github.com/postlude-dev/postlude/runner/internal/safecall"
	"github.com/postlude-dev/postlude/runner/internal/sender"
	"github.com/postlude-dev/postlude/runner/internal/stats"
	"github.com/postlude-dev/postlude/runner/internal/supersede"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
	"github.com/postlude-dev/postlude/runner/internal/writer"
)

// pipeline connects the stages of one service:
//
//	Defer → scope ──┐                                ┌→ ledger (ended)
//	                ├→ dispatch → sender → retry.Plan
//	queue → reader ─┘                                └→ writer → queue, dead letters
type pipeline struct {
	service  *model.Service
	disabled bool

	dispatcher *dispatch.Dispatcher
	reader     *reader.Reader
	versions   *supersede.Versions
	sender     sender.Sender
	account    *stats.Account

	// All services share these.
	writer *writer.Writer
	ledger *stats.Ledger
}

func (r *Runner) newPipeline(s *model.Service, b *breaker.Breaker, decode sender.Decoder) *pipeline {
	p := &pipeline{service: s, account: r.ledger.Account(s.Name), writer: r.writer, ledger: r.ledger}
	p.sender = sender.Sender{Service: s, Decode: decode, Caller: r.caller, Observe: p.account.ObserveCall}
	p.dispatcher = dispatch.New(dispatch.Config{
		Service: s, Breaker: b, Calls: r.calls,
		Call: p.call, MaxCallTime: tiers.KeyTimeout + s.Timeout + safecall.Grace, Apply: p.apply,
	})
	p.versions = supersede.New(supersede.Config{
		Advance: func(ctx context.Context, versions map[string]int64) (map[string]int64, error) {
			// A version must outlast every task that it supersedes, also as a dead letter.
			return r.queue.Advance(ctx, s.Name, versions, s.MaxAge+deadletter.Retention)
		},
	})
	p.reader = reader.New(reader.Config{
		Service: s, Dispatch: p.dispatcher.AddLeased, Revoke: p.dispatcher.Revoke, Requeue: r.writer.Add,
		Damaged: func(ctx context.Context, entry []byte, why error, durable bool) error {
			err := r.dead.AddDamaged(ctx, s.Name, entry, why, durable)
			if err == nil {
				p.account.End(model.Dead, model.ReasonUndecodable, 1)
			}
			return err
		},
		Newer: func(why error) {
			p.account.Note("newer_format", 1)
			p.account.Fail(fmt.Errorf("%w, and waits for a newer worker", why), 0)
		},
	})
	return p
}

// start runs the goroutines of a service.
func (r *Runner) start(p *pipeline) {
	var handle tiers.Handler // Without one, the consumer only moves bundles out of fallback queues.
	if r.cfg.Mode == ModeQueue {
		p.dispatcher.Close()
	} else {
		r.calls.Go(p.dispatcher.Run)
		if !r.cfg.LeaveBacklog {
			handle = p.reader.Handle
		}
	}
	r.consumers.Go(func(ctx context.Context) { r.queue.Consume(ctx, p.service.Name, p.reader.Window(), handle) })
}

// add takes the tasks of a scope that has ended. Their budget ends at deadline.
func (p *pipeline) add(tasks []*task, deadline time.Time) {
	p.versions.Note(tasks)
	p.dispatcher.Add(tasks, deadline)
}

// call sends one batch, and passes each of its tasks on.
func (p *pipeline) call(ctx context.Context, permit breaker.Permit, batch []*task) model.Result {
	var plan retry.Plan
	batch = p.versions.Check(ctx, &plan, batch)
	// The time spent asking the store must not make the call count as slow.
	result := p.sender.Send(ctx, permit.Restart(), batch)
	retry.Decide(&plan, result, time.Now(), rand.Float64())
	p.apply(plan)
	return result
}

// apply carries out a plan. It never blocks.
func (p *pipeline) apply(plan retry.Plan) {
	if plan.Failed > 0 {
		p.account.Fail(plan.Failure, plan.Failed)
	}
	p.ledger.Finish(plan.Delivered, model.Delivered, "")
	for _, d := range plan.Dropped {
		p.ledger.Finish(d.Tasks, model.Dropped, d.Reason)
	}
	p.dispatcher.PushFront(plan.Resend)
	p.writer.Add(plan.Store)
}

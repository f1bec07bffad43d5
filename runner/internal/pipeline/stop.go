package pipeline

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// lastWrite is the time that Stop keeps for queueing what is left.
const lastWrite = 2 * time.Second

// Flush starts the tasks of a scope, which may be nil, and waits until every task
// started so far has ended or is on a disk or in Redis.
func (p *Process) Flush(ctx context.Context, scope *Scope) error {
	defer p.expedite()()
	if scope != nil {
		p.start(scope.take(false))
	}
	if !syncx.Wait(ctx, p.gate.tracker.Idle()) {
		return ctx.Err()
	}
	if len(p.cfg.Queues) > 0 {
		if n := p.queue.OnlyInMemory(ctx); n > 0 {
			return fmt.Errorf("%w: %d wait only in memory", model.ErrUnavailable, n)
		}
	}
	return nil
}

// expedite ends the writer's pauses and the services' lingering, until done is called.
func (p *Process) expedite() (done func()) {
	pipelines, writerDone := p.services(), p.writer.Expedite()
	for _, pipeline := range pipelines {
		pipeline.dispatcher.Expedite(1)
	}
	return func() {
		for _, pipeline := range pipelines {
			pipeline.dispatcher.Expedite(-1)
		}
		writerDone()
	}
}

// LongestCall returns the budget, or the longest timeout of a service.
func (p *Process) LongestCall() time.Duration {
	longest := p.cfg.Budget
	for _, pipeline := range p.services() {
		longest = max(longest, pipeline.Service.Timeout)
	}
	return longest
}

// Stop refuses new tasks, delivers or queues what is left, and ends the goroutines.
// The error counts what was lost. Call it once.
func (p *Process) Stop(ctx context.Context) error {
	p.mu.Lock()
	p.gate.stop()
	p.mu.Unlock()
	sending, writing, cancel := phases(ctx)
	defer cancel()
	if deadline, ok := ctx.Deadline(); ctx.Err() != nil {
		p.queue.StopBy(time.Now().Add(lastWrite))
	} else if ok {
		p.queue.StopBy(deadline)
	}
	defer p.expedite()()

	p.consumers.Stop()
	p.deliver(sending)

	// Time is up, or all is done. The writer stores whatever still runs or waits.
	for _, pipeline := range p.services() {
		pipeline.dispatcher.Close()
	}
	p.calls.Stop()
	syncx.Wait(writing, p.calls.Idle())
	for _, s := range p.gate.close() {
		s.End()
	}
	_ = syncx.Wait(writing, p.gate.tracker.Idle()) && syncx.Wait(writing, p.consumers.Idle())

	p.writer.Close()
	p.dead.Promote(writing)
	p.dropMemory(writing)
	p.flush(writing)
	p.journal.Flush(writing, true)
	p.leave(writing)
	p.ledger.Summarize(ctx)
	syncx.Wait(writing, p.hook.Idle())
	p.background.Stop()
	syncx.Wait(writing, p.background.Idle())
	syncx.Wait(ctx, p.caller.Abandoned.Idle())

	lost, abandoned, unwritten := p.lostAtShutdown.Load(), p.caller.Abandoned.Add(0), p.writer.Writing()
	if lost == 0 && abandoned == 0 && unwritten == 0 {
		return nil
	}
	return errors.Join(fmt.Errorf("%d tasks dropped, %d abandoned while still running, %d in a write that did not finish", lost, abandoned, unwritten), ctx.Err())
}

// phases divides a shutdown's time into that for calls and that for writes.
func phases(ctx context.Context) (sending, writing context.Context, cancel func()) {
	sending, stopSending := ctx, func() {}
	writing, stopWriting := context.WithCancel(context.WithoutCancel(ctx))
	if deadline, ok := ctx.Deadline(); ok && ctx.Err() == nil {
		sending, stopSending = context.WithDeadline(ctx, deadline.Add(-min(time.Until(deadline)/4, lastWrite)))
	}
	endedBefore := ctx.Err() != nil
	unhook := context.AfterFunc(ctx, func() {
		if endedBefore || errors.Is(ctx.Err(), context.Canceled) {
			syncx.Wait(writing, time.After(lastWrite))
		}
		stopWriting()
	})
	return sending, writing, func() { unhook(); stopSending(); stopWriting() }
}

// deliver waits, while ctx lasts, until the accepted tasks have ended or are stored.
func (p *Process) deliver(ctx context.Context) {
	if deadline, ok := ctx.Deadline(); ok {
		// A call that has to be cancelled may be repeated later, so start none
		// whose whole timeout does not fit. If the deadline is too short for any,
		// calls may still start during the first quarter of the time.
		left := time.Until(deadline)
		for _, pipeline := range p.services() {
			defer time.AfterFunc(max(left-pipeline.Service.Timeout, left/4), pipeline.dispatcher.Close).Stop()
		}
	}
	tracker := p.gate.tracker
	_ = syncx.Wait(ctx, p.gate.scopesHeld.Idle()) && syncx.Wait(ctx, tracker.Idle()) && syncx.Wait(ctx, p.consumers.Idle()) &&
		syncx.Wait(ctx, tracker.Idle()) // for what those calls have deferred
}

// dropMemory moves the tasks in the memory queue to a disk or Redis, and drops those that it cannot.
func (p *Process) dropMemory(ctx context.Context) {
	for _, b := range p.queue.EmptyMemory(ctx) {
		stored, _ := bundle.Decode(b.Data) // This process wrote it.
		s, _ := p.serviceOf(b.Service)
		s.Sink.End(s.Tasks(stored, nil), model.Dropped, model.ReasonShutdown)
	}
}

// leave tells the fleet that this process is stopping.
func (p *Process) leave(ctx context.Context) {
	for _, pipeline := range p.services() {
		pipeline.handOver(ctx)
	}
	if !p.cfg.LeaveBacklog && !p.queue.Degraded() { // Otherwise what it announced expires by itself.
		p.fleet.Leave(ctx)
		p.queue.Leave(ctx, p.fleet.OtherSenders)
	}
}

package runner

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// lastWrite is the time that Shutdown keeps for queueing what is left.
const lastWrite = 2 * time.Second

// Shutdown refuses new tasks, delivers or queues what is left, and stops the
// runner. Call it after the HTTP server's own Shutdown, with a fresh context:
// a deadline of [Runner.ShutdownTime] lets every call finish.
//
// It keeps the last quarter of its time, at most 2 s, for queueing, and cancels
// the calls still under way then. If ctx is cancelled or has already ended, it
// takes up to 2 s more rather than lose tasks. The error counts what was dropped
// or abandoned. Further calls wait for the first and return the same.
func (r *Runner) Shutdown(ctx context.Context) error {
	r.mu.Lock()
	first := r.gate.close()
	r.mu.Unlock()
	if first {
		r.stopErr = r.stop(ctx)
		close(r.stopped)
	}
	select {
	case <-r.stopped:
	default:
		if !syncx.Wait(ctx, r.stopped) {
			return fmt.Errorf("runner: shutdown: %w", ctx.Err())
		}
	}
	return r.stopErr
}

// ShutdownTime returns the deadline that lets [Runner.Shutdown] finish every call:
// the budget, or the longest timeout of a service, plus 5 s.
func (r *Runner) ShutdownTime() time.Duration {
	longest := r.cfg.Budget
	for _, p := range r.stages.Pipelines() {
		longest = max(longest, p.Service.Timeout)
	}
	return longest + 5*time.Second
}

func (r *Runner) stop(ctx context.Context) error {
	sh := r.stages
	sending, writing, cancel := phases(ctx)
	if deadline, ok := ctx.Deadline(); ctx.Err() != nil {
		sh.Queue.StopBy(time.Now().Add(lastWrite))
	} else if ok {
		sh.Queue.StopBy(deadline)
	}
	defer cancel()
	defer sh.Writer.Expedite()()

	sh.Consumers.Stop()
	r.deliver(sending)

	// Time is up, or all is done. The writer stores whatever still runs or waits.
	for _, p := range sh.Pipelines() {
		p.Close()
	}
	sh.Calls.Stop()
	for _, s := range r.gate.openScopes() {
		s.end()
	}
	_ = syncx.Wait(writing, sh.Calls.Idle()) && syncx.Wait(writing, r.gate.tracker.Idle()) && syncx.Wait(writing, sh.Consumers.Idle())

	sh.Writer.Close()
	sh.Dead.Promote(writing)
	r.dropMemory(writing)
	sh.Share(writing)
	sh.Leave(writing)
	sh.Ledger.Summarize(ctx)
	syncx.Wait(writing, sh.Hook.Idle())
	sh.Background.Stop()
	syncx.Wait(writing, sh.Background.Idle())
	syncx.Wait(ctx, sh.Caller.Abandoned.Idle())

	var errs []error
	if r.ownBreakers {
		errs = append(errs, r.cfg.Breakers.Close())
	}
	lost, abandoned, unwritten := sh.Ledger.LostAtShutdown(), sh.Caller.Abandoned.Add(0), sh.Writer.Writing()
	if lost > 0 || abandoned > 0 || unwritten > 0 {
		errs = append(errs, fmt.Errorf("runner: shutdown: %d tasks dropped, %d abandoned while still running, %d in a write that did not finish", lost, abandoned, unwritten), ctx.Err())
	}
	return errors.Join(errs...)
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
func (r *Runner) deliver(ctx context.Context) {
	sh := r.stages
	if deadline, ok := ctx.Deadline(); ok {
		// A call that has to be cancelled may be repeated later, so start none
		// whose whole timeout does not fit. If the deadline is too short for any,
		// calls may still start during the first quarter of the time.
		left := time.Until(deadline)
		for _, p := range sh.Pipelines() {
			defer time.AfterFunc(max(left-p.Service.Timeout, left/4), p.Close).Stop()
		}
	}
	_ = syncx.Wait(ctx, r.gate.drained) && syncx.Wait(ctx, r.gate.tracker.Idle()) && syncx.Wait(ctx, sh.Consumers.Idle())
}

// dropMemory moves the tasks in the memory queue to a disk or Redis, and counts those that it cannot as dropped.
func (r *Runner) dropMemory(ctx context.Context) {
	sh := r.stages
	for _, b := range sh.Queue.EmptyMemory(ctx) {
		stored, _ := bundle.Decode(b.Data) // This process wrote it.
		for _, s := range stored {
			if p := sh.Pipelines()[b.Service]; p != nil {
				sh.Ledger.Finish([]*task{{Task: s, Service: p.Service}}, model.Dropped, model.ReasonShutdown)
			}
		}
	}
}

package runner

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
)

// lastWrite is the time that Shutdown keeps for queueing what is left.
const lastWrite = 2 * time.Second

// Shutdown refuses new tasks, delivers or queues what is left, and stops the
// runner. Call it after the HTTP server's own Shutdown, with a fresh context:
// a deadline of the budget plus 5 s lets every call finish.
//
// It keeps the last quarter of its time, at most 2 s, for queueing, and cancels
// the calls still under way then. If ctx is cancelled or has already ended, it
// takes up to 2 s more rather than lose tasks. The error counts what was dropped
// or abandoned. Further calls wait for the first and return the same.
func (r *Runner) Shutdown(ctx context.Context) error {
	r.mu.Lock()
	first := !r.flight.closed.Load()
	if first {
		r.flight.close()
	}
	r.mu.Unlock()
	if first {
		r.stopErr = r.stop(ctx)
		close(r.stopped)
	}
	select {
	case <-r.stopped:
	default:
		if !wait(ctx, r.stopped) {
			return fmt.Errorf("runner: shutdown: %w", ctx.Err())
		}
	}
	return r.stopErr
}

func (r *Runner) stop(ctx context.Context) error {
	sending, writing, cancel := phases(ctx)
	defer cancel()
	defer r.outbox.rush()()

	r.consumers.stop()
	r.deliver(sending)

	// Time is up, or all is done. Whatever still runs or waits goes to the outbox.
	for _, l := range r.allLanes() {
		l.close()
	}
	r.calls.stop()
	for _, s := range r.flight.openScopes() {
		s.end()
	}
	_ = wait(writing, r.calls.idle()) && wait(writing, r.flight.landed()) && wait(writing, r.consumers.idle())

	r.outbox.close()
	r.handOnLetters(writing)
	r.dropMemory(writing)
	r.sync(writing)
	r.ledger.summarize(ctx)
	wait(writing, r.outcomes.untold.idle())
	r.background.stop()
	wait(writing, r.background.idle())
	wait(ctx, r.userCode.abandoned.idle())

	var errs []error
	if r.ownBreakers {
		errs = append(errs, r.cfg.Breakers.Close())
	}
	lost, abandoned, unwritten := r.lostAtShutdown.Load(), r.userCode.abandoned.add(0), r.outbox.writing.Load()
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
			wait(writing, time.After(lastWrite))
		}
		stopWriting()
	})
	return sending, writing, func() { unhook(); stopSending(); stopWriting() }
}

// deliver waits, while ctx lasts, for the tasks that were accepted to run their course.
func (r *Runner) deliver(ctx context.Context) {
	if deadline, ok := ctx.Deadline(); ok {
		// A call that has to be cancelled may be repeated later, so a lane starts
		// none that cannot run its whole timeout. Under a deadline too short for
		// that, a healthy service still gets a first quarter.
		left := time.Until(deadline)
		for _, l := range r.allLanes() {
			defer time.AfterFunc(max(left-l.Timeout, left/4), l.close).Stop()
		}
	}
	_ = wait(ctx, r.flight.drained) && wait(ctx, r.flight.landed()) && wait(ctx, r.consumers.idle())
}

// dropMemory counts what waits in memory and no disk or Redis takes.
func (r *Runner) dropMemory(ctx context.Context) {
	lanes := map[string]*lane{}
	for _, l := range r.allLanes() {
		lanes[l.name] = l
	}
	for _, b := range r.store.EmptyMemory(ctx) {
		stored, _ := bundle.Decode(b.Data) // This process wrote it.
		for _, s := range stored {
			if l := lanes[b.Service]; l != nil {
				r.finish([]*task{{Task: s, lane: l}}, FateDropped, reasonShutdown)
			}
		}
	}
}

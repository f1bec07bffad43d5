package runner

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// Shutdown refuses new tasks, delivers or queues what is left, and stops the
// runner. Call it after the HTTP server's own Shutdown, with a fresh context:
// a deadline of [Runner.ShutdownTime] lets every call finish. What a Send or a
// function task defers meanwhile, with the context that it was given, is queued.
//
// It keeps the last quarter of its time, at most 2 s, for queueing, and cancels
// the calls still under way then. If ctx is cancelled or has already ended, it
// takes up to 2 s more rather than lose tasks. The error counts what was dropped
// or abandoned. Further calls wait for the first and return the same.
func (r *Runner) Shutdown(ctx context.Context) error {
	if !r.stopping.Swap(true) {
		if err := r.process.Stop(ctx); err != nil {
			r.stopErr = fmt.Errorf("runner: shutdown: %w", err)
		}
		if r.ownBreakers {
			r.stopErr = errors.Join(r.cfg.Breakers.Close(), r.stopErr)
		}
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
func (r *Runner) ShutdownTime() time.Duration { return r.process.LongestCall() + 5*time.Second }

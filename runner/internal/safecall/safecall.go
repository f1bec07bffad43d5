// Package safecall runs user code, which may panic, exit its goroutine or never return.
package safecall

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

const (
	// Grace is the time that user code has to notice that its context ended.
	Grace = 100 * time.Millisecond
	// maxAbandoned bounds the goroutines left to code that ignores its context. Past
	// it, a stuck call counts against its service's concurrency until it returns.
	maxAbandoned = 1024
)

// The errors that Call returns in place of the function's own.
var (
	ErrPanic     = errors.New("panicked or exited its goroutine; the log has the stack")
	ErrAbandoned = errors.New("ignored the end of its context and was abandoned")
)

// Caller runs user code. It is safe for concurrent use.
type Caller struct {
	// Abandoned counts the goroutines that Call gave up on and that still run.
	Abandoned syncx.Counter

	log      *slog.Logger
	stopping <-chan struct{}
	stacks   *rate.Limiter // a bug that hits every task must not flood the log
}

// New returns a caller that logs panics. Once stopping is closed, it waits for no stuck call.
func New(log *slog.Logger, stopping <-chan struct{}) *Caller {
	return &Caller{log: log, stopping: stopping, stacks: rate.NewLimiter(rate.Every(10*time.Second), 5)}
}

// Call runs fn in a goroutine of its own and returns its error, [ErrPanic], or,
// soon after ctx has ended, [ErrAbandoned]. In that last case fn is still running.
func (c *Caller) Call(ctx context.Context, name string, fn func(context.Context) error) error {
	done := make(chan error, 1)
	// Call sets oneLeft when it gives up, and the goroutine when fn returns.
	// Whichever comes second corrects the count of abandoned goroutines.
	var oneLeft atomic.Bool
	go func() {
		err, returned := ErrPanic, false
		defer func() {
			if p := recover(); !returned && c.stacks.Allow() {
				c.log.Error("task panicked", "task", name, "panic", fmt.Sprint(p), "stack", string(debug.Stack()))
			}
			done <- err
			if oneLeft.Swap(true) {
				c.Abandoned.Add(-1)
			}
		}()
		growStack(0)
		err, returned = fn(ctx), true
	}()

	select {
	case err := <-done:
		return err
	case <-ctx.Done():
	}
	select {
	case err := <-done:
		return err
	case <-time.After(Grace):
	}
	n := c.Abandoned.Add(1)
	if oneLeft.Swap(true) {
		c.Abandoned.Add(-1)
		return <-done
	}
	if n > maxAbandoned {
		select {
		case <-done: //nolint:errcheck // It comes too late to count.
		case <-c.stopping:
		}
	}
	return ErrAbandoned
}

// growStack gives the goroutine the stack that an HTTP call needs, while it is still cheap to
// move. Growing it deep inside net/http takes 5 % of the time of a call on loopback.
//
//go:noinline
func growStack(i int) byte {
	var frame [5 << 10]byte
	return frame[i]
}

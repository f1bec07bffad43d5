package runner

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

const (
	// returnGrace is the time that user code has to notice that its context ended.
	returnGrace = 100 * time.Millisecond
	// maxAbandoned bounds the goroutines left to code that ignores its context.
	// Past it such code keeps its sender or pool slot, and later tasks wait.
	maxAbandoned = 1024
)

var (
	errPanic     = errors.New("panicked or exited its goroutine; the log has the stack")
	errAbandoned = errors.New("ignored the end of its context and was abandoned")
)

// userCode shields the runner from code that panics, exits or never returns.
type userCode struct {
	log       *slog.Logger
	stopping  <-chan struct{}
	abandoned headcount     // goroutines that still run
	stacks    *rate.Limiter // a bug that hits every task must not flood the log
}

func newUserCode(log *slog.Logger, stopping <-chan struct{}) *userCode {
	return &userCode{log: log, stopping: stopping, stacks: rate.NewLimiter(rate.Every(10*time.Second), 5)}
}

// call runs fn in a goroutine of its own and returns its error, errPanic, or,
// soon after ctx has ended, errAbandoned. In that last case fn is still running.
func (u *userCode) call(ctx context.Context, name string, fn func(context.Context) error) error {
	done := make(chan error, 1)
	var parted atomic.Bool // the second of caller and fn to set it knows of the first
	go func() {
		err, returned := errPanic, false
		defer func() {
			if p := recover(); !returned && u.stacks.Allow() {
				u.log.Error("task panicked", "task", name, "panic", fmt.Sprint(p), "stack", string(debug.Stack()))
			}
			done <- err
			if parted.Swap(true) {
				u.abandoned.add(-1)
			}
		}()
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
	case <-time.After(returnGrace):
	}
	n := u.abandoned.add(1)
	if parted.Swap(true) {
		u.abandoned.add(-1)
		return <-done
	}
	if n > maxAbandoned {
		select {
		case <-done: //nolint:errcheck // It comes too late to count.
		case <-u.stopping:
		}
	}
	return errAbandoned
}

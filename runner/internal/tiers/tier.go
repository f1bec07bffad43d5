package tiers

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
	"github.com/postlude-dev/postlude/runner/internal/tenancy"
)

// tier is one queue of a stack. The queue must be given the name that the router has for a service.
type tier struct {
	queue      backend.Queue
	router     *tenancy.Router
	durable    bool
	last       bool                  // only memory is behind it
	outage     atomic.Pointer[error] // nil while it can be written
	busy       atomic.Pointer[error] // set while the last tier misses timeouts that are shorter than a write's
	shortUntil atomic.Int64          // Unix nanoseconds; see trouble
	problems   problem.Set
}

func within(ctx context.Context, limit time.Duration, op func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return op(ctx)
}

// opening returns nil unless the queue's first attempt to open is under way, and else a channel that its end closes.
func (t *tier) opening() <-chan struct{} {
	if q, ok := t.queue.(backend.Opener); ok {
		select {
		case <-q.Opened():
		default:
			return q.Opened()
		}
	}
	return nil
}

// run calls op with the name of the service's queue, within a time limit.
func run[T any](ctx context.Context, t *tier, limit time.Duration, service string, op func(ctx context.Context, name string) (T, error)) (result T, err error) {
	if opened := t.opening(); opened != nil && !syncx.Wait(ctx, opened) { // Opening has limits of its own.
		return result, t.named(ctx.Err())
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	name, err := t.router.Name(ctx, service)
	if err == nil {
		result, err = op(ctx, name)
	}
	return result, t.named(err)
}

// ask is [run], unless the tier is unavailable. A failure makes it unavailable until
// Recheck succeeds, so that only one caller waits for a timeout. If the last durable
// tier only misses a short timeout, it still takes writes, which have nowhere better to go.
func ask[T any](ctx context.Context, t *tier, limit time.Duration, service string, op func(ctx context.Context, name string) (T, error)) (result T, err error) {
	if outage := t.outage.Load(); outage != nil {
		return result, *outage
	}
	hurried := t.last && limit < timeout
	if busy := t.busy.Load(); busy != nil && hurried {
		return result, *busy
	}
	switch result, err = run(ctx, t, limit, service, op); {
	case err == nil || ctx.Err() != nil:
	case hurried && errors.Is(err, context.DeadlineExceeded):
		t.busy.Store(new(err))
	default:
		t.fail(err)
	}
	return result, err
}

// try is [ask] for an operation with no result.
func (t *tier) try(ctx context.Context, limit time.Duration, service string, op func(ctx context.Context, name string) error) error {
	_, err := ask(ctx, t, limit, service, func(ctx context.Context, name string) (struct{}, error) { return struct{}{}, op(ctx, name) })
	return err
}

// named adds the tier's kind to an error. It returns nil for nil.
func (t *tier) named(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", t.queue.Kind(), err)
}

// fail makes the tier unavailable, unless it is only full.
func (t *tier) fail(cause error) {
	if !errors.Is(cause, backend.ErrFull) && t.outage.CompareAndSwap(nil, &cause) {
		t.problems.Report(t.outageProblem(cause))
	}
}

// answers reports whether the tier is neither unavailable nor busy.
func (t *tier) answers() bool { return t.outage.Load() == nil && t.busy.Load() == nil }

// trouble returns why the tier is unavailable or has lately been short of space, or nil.
func (t *tier) trouble() error {
	if outage := t.outage.Load(); outage != nil {
		return *outage
	}
	if time.Now().UnixNano() < t.shortUntil.Load() {
		return t.named(backend.ErrStoreFull)
	}
	return nil
}

func (t *tier) full(service string) bool { return t.problems.Has(problem.QueueFull, service) }

func (t *tier) outageProblem(cause error) problem.Problem {
	p := problem.Problem{
		Code: problem.QueueUnavailable, Message: "the queue is unavailable: " + cause.Error(),
		Fix: "Bring Redis back. Until then new tasks wait in the data directory, or in memory.",
	}
	if t.queue.Kind() != "redis" {
		p.NeedsAction = true
		p.Fix = "Give APP_DEFERRED_TASK_DATA_DIR free space and write access. Tasks that wait only in memory are lost at exit."
	}
	return p
}

func (t *tier) reportFull(service string, cause error) {
	p := problem.Problem{
		Code: problem.QueueFull, Service: service, Message: t.named(cause).Error(), NeedsAction: true,
		Fix: "End the outage that keeps the backlog from draining, or raise APP_DEFERRED_TASK_MAX_QUEUE_MB.",
	}
	if errors.Is(cause, backend.ErrStoreFull) {
		t.shortUntil.Store(time.Now().Add(faultShownFor).UnixNano())
		p.Fix = "End the outage that keeps the backlog from draining, or give Redis more memory or the data directory more space."
	}
	t.problems.ReportFor(p, faultShownFor)
}

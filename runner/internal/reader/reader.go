// Package reader turns a queue's bundles into leased tasks, and acknowledges a
// bundle when all its tasks have ended or are stored again.
package reader

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

var errUnfinished = errors.New("the bundle was not finished")

// Config is what a reader calls.
type Config struct {
	Service *model.Service
	// Dispatch takes leased tasks, and Revoke takes back those of a lease that still wait.
	Dispatch func([]*model.Task)
	Revoke   func(*model.Lease) []*model.Task
	// Requeue stores tasks again.
	Requeue func([]*model.Task)
	// Damaged stores an entry that cannot be decoded as a dead letter.
	Damaged func(ctx context.Context, entry []byte, why error, durable bool) error
	// Newer is told of an entry that a later release wrote. That entry stays queued.
	Newer func(why error)
}

// Reader handles the bundles of one service. It is safe for concurrent use.
type Reader struct {
	cfg      Config
	released atomic.Int64
}

// New returns a reader.
func New(cfg Config) *Reader { return &Reader{cfg: cfg} }

// Window is how much of the queue to lease at once: enough to fill the batch of
// every call, whether bundles are large or small.
func (r *Reader) Window() backend.Window {
	tasks := r.cfg.Service.TasksInCalls()
	return backend.Window{
		Bundles: min(max(2*tasks, 16), 512),
		Bytes:   min(max(tasks*model.UsualTaskBytes, 512<<10), 4<<20),
	}
}

// Released counts the tasks that are done although their bundle is still leased.
// The queue still counts them as queued.
func (r *Reader) Released() int64 { return r.released.Load() }

// Handle passes a bundle's tasks to the dispatcher, and waits until each is
// released. Nil tells the queue to acknowledge the bundle. If ctx ends, Handle
// revokes the tasks that still wait, and waits only for those in calls.
func (r *Reader) Handle(ctx context.Context, b *backend.Bundle, durable bool) error {
	stored, err := bundle.Decode(b.Data)
	if err != nil {
		return r.unreadable(ctx, b, durable, err)
	}
	lease, tasks := r.lease(stored, durable)
	defer r.released.Add(-int64(len(tasks)))
	r.cfg.Dispatch(tasks)

	if !syncx.Wait(ctx, lease.Done()) {
		r.revoke(lease, errors.Is(context.Cause(ctx), backend.ErrTakenBack))
		<-lease.Done()
	}
	if lease.Abandoned() {
		return errUnfinished
	}
	return nil
}

func (r *Reader) lease(stored []bundle.Task, durable bool) (*model.Lease, []*model.Task) {
	lease := model.NewLease(len(stored), durable, &r.released)
	values, tasks := make([]model.Task, len(stored)), make([]*model.Task, len(stored))
	for i, s := range stored {
		values[i] = model.Task{Task: s, Service: r.cfg.Service, Lease: lease}
		tasks[i] = &values[i]
	}
	return lease, tasks
}

// revoke ends a lease early. The rest of a partly sent bundle is stored as a new
// bundle, so that the sent part is not repeated. An untouched bundle stays as it
// is, and so does one that the queue has already offered to another process.
func (r *Reader) revoke(lease *model.Lease, takenBack bool) {
	rest := r.cfg.Revoke(lease)
	if !takenBack && len(rest) < lease.Size() {
		r.cfg.Requeue(rest)
		return
	}
	for range rest {
		lease.Abandon()
	}
}

// unreadable keeps an entry that this release cannot decode. A newer one stays
// queued for a newer process, and a damaged one becomes a dead letter.
func (r *Reader) unreadable(ctx context.Context, b *backend.Bundle, durable bool, why error) error {
	if errors.Is(why, bundle.ErrNewer) {
		r.cfg.Newer(why)
		return backend.ErrLater
	}
	if r.cfg.Damaged(context.WithoutCancel(ctx), b.Data, why, durable) != nil {
		return backend.ErrLater
	}
	return nil
}

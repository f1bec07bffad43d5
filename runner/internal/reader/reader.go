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
	Revoke   func(...*model.Lease) []*model.Task
	// Requeue stores tasks again.
	Requeue func([]*model.Task)
	// Damaged stores an entry that cannot be decoded as a dead letter.
	Damaged func(ctx context.Context, entry []byte, why error, durable bool) error
	// Newer is told of an entry that a later release wrote. That entry stays queued.
	Newer func(why error)
	// Released counts the tasks that are done although their bundle is still leased.
	Released *atomic.Int64
}

// Reader handles the bundles of one service. It is safe for concurrent use.
type Reader struct {
	cfg Config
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

// Handle passes a bundle's tasks to the dispatcher, and waits until each is
// released. Nil tells the queue to acknowledge the bundle. If ctx ends, Handle
// revokes the tasks that still wait, and waits only for those in calls.
func (r *Reader) Handle(ctx context.Context, b *backend.Bundle, durable bool) error {
	stored, err := bundle.Decode(b.Data)
	if err != nil {
		return r.Unreadable(ctx, b.Data, durable, err)
	}
	lease := model.NewLease(len(stored), durable, r.cfg.Released)
	defer r.cfg.Released.Add(-int64(len(stored)))
	r.cfg.Dispatch(lease.Tasks(r.cfg.Service, stored))

	if !syncx.Wait(ctx, lease.Done()) {
		r.revoke(lease, errors.Is(context.Cause(ctx), backend.ErrTakenBack))
		<-lease.Done()
	}
	if lease.Abandoned() {
		return errUnfinished
	}
	return nil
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

// Unreadable keeps an entry that this release cannot decode. A newer one stays
// queued for a newer process, and a damaged one becomes a dead letter. Nil says
// that the entry may be deleted.
func (r *Reader) Unreadable(ctx context.Context, entry []byte, durable bool, why error) error {
	if errors.Is(why, bundle.ErrNewer) {
		r.cfg.Newer(why)
		return backend.ErrLater
	}
	if r.cfg.Damaged(context.WithoutCancel(ctx), entry, why, durable) != nil {
		return backend.ErrLater
	}
	return nil
}

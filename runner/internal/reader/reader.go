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

var widest = backend.Window{Bundles: 512, Bytes: 4 << 20}

// Target takes leased tasks.
type Target interface {
	AddLeased([]*model.Task)
	// Revoke takes back those of the leases' tasks that still wait.
	Revoke(...*model.Lease) []*model.Task
}

// Reader handles the bundles of one service. It is safe for concurrent use.
type Reader struct {
	Service *model.Service
	Target  Target
	// Derive, if set, completes the tasks of a bundle.
	Derive func(context.Context, []bundle.Task)
	// Unreadable deals with an entry that cannot be decoded. Nil says that it may be deleted.
	Unreadable func(ctx context.Context, entry []byte, durable bool, why error) error
	// Released counts the tasks that are done although their bundle is still leased.
	Released *atomic.Int64
}

// Window is how much of the queue to lease at once: enough to fill the batch of
// every call, whether bundles are large or small.
func (r *Reader) Window() backend.Window {
	if r.Service.Partition != nil {
		return widest // Tasks that wait for their partition take up a part of it.
	}
	tasks := r.Service.TasksInCalls()
	return backend.Window{
		Bundles: min(max(2*tasks, 16), widest.Bundles),
		Bytes:   min(max(tasks*model.UsualTaskBytes, 512<<10), widest.Bytes),
	}
}

// Handle passes a bundle's tasks to the target, and waits until each is
// released. Nil tells the queue to acknowledge the bundle. If ctx ends, Handle
// revokes the tasks that still wait, and waits only for those in calls.
func (r *Reader) Handle(ctx context.Context, b *backend.Bundle, durable bool) error {
	stored, err := bundle.Decode(b.Data)
	if err != nil {
		return r.Unreadable(ctx, b.Data, durable, err)
	}
	if r.Derive != nil {
		r.Derive(ctx, stored)
	}
	lease := model.NewLease(len(stored), durable, r.Released)
	defer r.Released.Add(-int64(len(stored)))
	r.Target.AddLeased(r.Service.Tasks(stored, lease))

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
	rest := r.Target.Revoke(lease)
	if !takenBack && len(rest) < lease.Size() {
		r.Service.Sink.Store(rest)
		return
	}
	for _, t := range rest {
		t.Abandon()
	}
}

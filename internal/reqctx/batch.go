package reqctx

import (
	"context"
	"sync"
	"time"
)

// Batch collects the tasks that are deferred with its context, so that its caller can put
// them on a disk or in Redis in one write, and learn which are stored. Tasks that are
// deferred after Commit or Discard go their usual way.
type Batch struct {
	context.Context //nolint:containedctx // It is a context.
	durableOnly     bool

	mu         sync.Mutex
	tasks      Tasks // nil until the runner adds the first
	deferredAt time.Time
	options    CommitOptions
	ended      bool
}

// Tasks is the runner's side of a [Batch], whose methods it has.
type Tasks interface {
	Len() int
	Filter(from int, keep func(service string) bool)
	Commit(CommitOptions) Results
}

// CommitOptions are set by the methods of [Batch] that have their names.
type CommitOptions struct {
	Once      string
	Resumable bool
	Waiting   []string
}

// Result says whether one task of a batch is stored.
type Result struct {
	Service, ID string
	Err         error
	// Left says that a resumable batch is done with, although this task was refused.
	Left bool
}

// Results has a result for each task, in the order of their deferring.
type Results []Result

// Err returns the first error.
func (rs Results) Err() error {
	for _, r := range rs {
		if r.Err != nil {
			return r.Err
		}
	}
	return nil
}

type batchKey struct{}

// NewBatch returns a batch that takes every task. Unlike durable tasks, those remain
// subject to ON_OPEN. Function tasks start at Commit, and cancellations are stored then. Callers defer Discard.
func NewBatch(ctx context.Context) (context.Context, *Batch) {
	b := &Batch{Context: ctx}
	return b, b
}

// NewDurableBatch returns a batch that takes only durable tasks, and none within another batch.
func NewDurableBatch(ctx context.Context) (context.Context, *Batch) {
	b := &Batch{Context: ctx, durableOnly: true}
	if outer := BatchIn(ctx); outer != nil && outer.open() {
		return ctx, b
	}
	return b, b
}

// BatchIn returns the batch of ctx, or nil.
func BatchIn(ctx context.Context) *Batch {
	b, _ := ctx.Value(batchKey{}).(*Batch)
	return b
}

// Value implements [context.Context].
func (b *Batch) Value(key any) any {
	if key == (batchKey{}) {
		return b
	}
	return b.Context.Value(key)
}

func (b *Batch) locked(fn func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	fn()
}

func (b *Batch) open() (open bool) {
	b.locked(func() { open = !b.ended })
	return open
}

// Offer is for the runner. If the batch takes such a task, it calls add, which returns the batch's tasks.
func (b *Batch) Offer(durable bool, add func(tasks Tasks, deferredAt time.Time) Tasks) {
	b.locked(func() {
		if !b.ended && (durable || !b.durableOnly) {
			b.tasks = add(b.tasks, b.deferredAt)
		}
	})
}

// Backdate gives the tasks that are added from now on the key version and the place in order
// of a task that was deferred at t. Within one service, each still comes after the one before.
func (b *Batch) Backdate(t time.Time) { b.locked(func() { b.deferredAt = t }) }

// Once makes Commit store nothing, and succeed, if any process has stored a batch with this key in the last day.
func (b *Batch) Once(key string) { b.locked(func() { b.options.Once = key }) }

// Resumable says that the caller keeps the tasks that are refused, and never offers a stored
// one again. Refused tasks are then not counted, and the fleet does not look out for repeats.
// With [Batch.Once], a repeat is told of the same tasks that they are [Result.Left].
func (b *Batch) Resumable() { b.locked(func() { b.options.Resumable = true }) }

// Waiting makes a resumable batch refuse these services' tasks without an attempt, since the caller keeps older ones.
func (b *Batch) Waiting(services []string) { b.locked(func() { b.options.Waiting = services }) }

// Len returns the number of tasks.
func (b *Batch) Len() (n int) {
	b.locked(func() {
		if b.tasks != nil {
			n = b.tasks.Len()
		}
	})
	return n
}

// Filter calls keep for each task from the given index on, and removes those that it refuses.
func (b *Batch) Filter(from int, keep func(service string) bool) {
	b.locked(func() {
		if b.tasks != nil {
			b.tasks.Filter(from, keep)
		}
	})
}

// Commit stores the tasks and waits for the result. Callers that commit at the same time
// share a write. If one service's queue refuses its tasks, the others keep theirs.
func (b *Batch) Commit() Results {
	if tasks, options := b.end(); tasks != nil {
		return tasks.Commit(options)
	}
	return nil
}

// Discard forgets the tasks, unless they were committed. They are not counted.
func (b *Batch) Discard() { b.end() }

func (b *Batch) end() (tasks Tasks, options CommitOptions) {
	b.locked(func() { tasks, options, b.tasks, b.ended = b.tasks, b.options, nil, true })
	return tasks, options
}

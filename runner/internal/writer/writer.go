// Package writer stores tasks in the queue and as dead letters. One goroutine
// writes for all services, so the tasks that arrive during a write share the next.
package writer

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// maxCommitBytes bounds the tasks whose callers wait. Past it, Commit refuses.
const maxCommitBytes = 256 << 20

// Config is what a writer calls.
type Config struct {
	// Put stores bundles, and returns those that it did not store. If durable is
	// set, it does not use memory.
	Put func(ctx context.Context, bundles []*backend.Bundle, durable bool) ([]*backend.Bundle, error)
	// AddDead stores tasks of one service as dead letters, all or none.
	AddDead func(ctx context.Context, tasks []*model.Task, durable bool) error
	// BeforeWrite gets tasks of one service before they are stored. AfterWrite gets
	// those that are now in the queue, before they are released, and when the write began.
	BeforeWrite func(ctx context.Context, tasks []*model.Task)
	AfterWrite  func(ctx context.Context, tasks []*model.Task, began time.Time)
	// Finish takes the tasks that end in the writer: dead letters and dropped tasks.
	Finish func(tasks []*model.Task, fate model.Fate, reason string)
	// Throttle lets the writer spread a burst over time, to leave CPU to the pages.
	Throttle bool
}

// Writer is safe for concurrent use.
type Writer struct {
	cfg        Config
	wake       chan struct{} // there is something to write
	urgent     chan struct{} // the pause between writes should end
	writing    atomic.Int64  // tasks in the write under way
	expediters atomic.Int64  // flushes and shutdowns that wait

	mu      sync.Mutex
	commits model.List // callers wait for these
	buffer  buffer
	pacer   pacer
	closed  bool
}

// New returns a writer. It writes nothing before Run.
func New(cfg Config) *Writer {
	return &Writer{cfg: cfg, wake: make(chan struct{}, 1), urgent: make(chan struct{}, 1)}
}

// Add takes tasks to store, and never blocks. If the buffer is full, it drops the
// fresh tasks of the lowest priority.
func (w *Writer) Add(tasks []*model.Task) {
	if len(tasks) == 0 {
		return
	}
	w.mu.Lock()
	if w.closed {
		w.mu.Unlock()
		w.giveUp(tasks)
		return
	}
	before := w.buffer.writable()
	shed := w.buffer.add(tasks)
	burst := before < burstBytes && w.buffer.writable() >= burstBytes
	w.mu.Unlock()
	syncx.Signal(w.wake)
	if burst || w.expediters.Load() > 0 {
		syncx.Signal(w.urgent)
	}
	w.cfg.Finish(shed, model.Dropped, model.ReasonOverload)
}

// Commit stores tasks on a disk or in Redis, and waits for the result. It drops
// those that it cannot store.
func (w *Writer) Commit(tasks []*model.Task) error {
	if len(tasks) == 0 {
		return nil
	}
	commit := model.NewCommit(len(tasks))
	var err error
	w.mu.Lock()
	switch {
	case w.closed:
		err = model.ErrClosed
	case w.commits.MemSize() >= maxCommitBytes:
		err = fmt.Errorf("%w: %d MiB already wait to be written", model.ErrUnavailable, maxCommitBytes>>20)
	default:
		for _, t := range tasks {
			t.Commit = commit
			w.commits.Push(t)
		}
	}
	w.mu.Unlock()
	if err != nil {
		w.cfg.Finish(tasks, model.Dropped, model.ReasonNotStored)
		return err
	}
	syncx.Signal(w.wake)
	syncx.Signal(w.urgent)
	return commit.Wait()
}

// Run writes until ctx ends, and then closes the writer.
func (w *Writer) Run(ctx context.Context) {
	defer w.Close()
	pause := time.NewTimer(0)
	defer pause.Stop()
	for syncx.Wait(ctx, w.wake) {
		w.mu.Lock()
		commits := w.commits.TakeOldest(w.commits.MemSize())
		tasks := slices.Concat(w.buffer.takeAhead(commits, time.Now()), commits, w.buffer.take(w.pace().bytes, time.Now()))
		w.mu.Unlock()

		w.writing.Store(int64(len(tasks)))
		begun := time.Now()
		refused := w.write(ctx, tasks)
		w.writing.Store(0)

		w.mu.Lock()
		w.buffer.pushFront(refused, time.Now())
		w.pacer.lastWrite = time.Since(begun)
		more, next := !w.buffer.empty(), w.pace()
		w.mu.Unlock()
		if more {
			syncx.Signal(w.wake)
		}
		if next.pause > 0 {
			pause.Reset(next.pause)
			select {
			case <-pause.C:
			case <-w.urgent:
			case <-ctx.Done():
			}
		}
	}
}

// Expedite makes the writer work without pauses until done is called.
func (w *Writer) Expedite() (done func()) {
	w.expediters.Add(1)
	syncx.Signal(w.urgent)
	return func() { w.expediters.Add(-1) }
}

// Writing returns the number of tasks in the write that is under way.
func (w *Writer) Writing() int64 { return w.writing.Load() }

// pace must be called with the mutex held.
func (w *Writer) pace() pace {
	waiting := w.buffer.writable()
	next := w.pacer.next(waiting, w.cfg.Throttle)
	if waiting > 0 && w.expediters.Load() > 0 {
		return unthrottled
	}
	return next
}

// Close gives up on the tasks that wait, and on all that come later. Fresh tasks
// are dropped, and leased ones stay in their bundles.
func (w *Writer) Close() {
	w.mu.Lock()
	w.closed = true
	tasks := append(w.commits.TakeAll(), w.buffer.takeAll()...)
	w.mu.Unlock()
	w.giveUp(tasks)
}

func (w *Writer) giveUp(tasks []*model.Task) {
	for i, t := range tasks {
		if t.Leased() {
			t.Lease.Abandon()
			continue
		}
		if t.Commit != nil {
			t.Commit.Report(model.ErrClosed)
		}
		w.cfg.Finish(tasks[i:i+1], model.Dropped, model.ReasonShutdown)
	}
}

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

// maxCommitBytes bounds the tasks whose callers wait. Past it, more are refused.
const maxCommitBytes = 256 << 20

var errTooManyCommits = fmt.Errorf("%w: %d MiB already wait to be written", model.ErrUnavailable, maxCommitBytes>>20)

// Queue stores bundles.
type Queue interface {
	// Put returns the bundles that it did not store. If durable is set, it does not use memory.
	Put(ctx context.Context, bundles []*backend.Bundle, durable bool) ([]*backend.Bundle, error)
}

// DeadLetters stores dead letters.
type DeadLetters interface {
	// Add stores tasks of one service, all or none.
	Add(ctx context.Context, tasks []*model.Task, durable bool) error
}

// Config says where a writer writes.
type Config struct {
	Queue Queue
	Dead  DeadLetters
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
	return &Writer{cfg: cfg, commits: model.List{IgnorePriority: true}, wake: make(chan struct{}, 1), urgent: make(chan struct{}, 1)}
}

// Add takes tasks to store, and never blocks. If the buffer is full, it drops the
// fresh tasks of the lowest priority. Tasks of a commit go to a disk or Redis or are
// refused, and their caller must then call [Writer.Wake].
func (w *Writer) Add(tasks []*model.Task) {
	if len(tasks) == 0 {
		return
	}
	w.mu.Lock()
	if w.closed {
		w.mu.Unlock()
		giveUp(tasks)
		return
	}
	var refused []*model.Task
	if slices.ContainsFunc(tasks, inCommit) {
		refused, tasks = w.addCommits(tasks)
	}
	before := w.buffer.writable()
	shed := w.buffer.add(tasks)
	burst := before < burstBytes && w.buffer.writable() >= burstBytes
	w.mu.Unlock()
	if len(tasks) > 0 {
		syncx.Signal(w.wake)
		if burst || w.expediters.Load() > 0 {
			syncx.Signal(w.urgent)
		}
	}
	model.End(shed, model.Dropped, model.ReasonOverload)
	for _, t := range refused {
		t.Refuse(errTooManyCommits)
	}
}

func inCommit(t *model.Task) bool { return t.Commit != nil }

// addCommits must be called with the mutex held.
func (w *Writer) addCommits(tasks []*model.Task) (refused, others []*model.Task) {
	full := w.commits.MemSize() >= maxCommitBytes
	for _, t := range tasks {
		switch {
		case !inCommit(t):
			others = append(others, t)
		case full:
			refused = append(refused, t)
		default:
			w.commits.Push(t)
		}
	}
	return refused, others
}

// Wake starts a write now. It is apart from Add so that the services of one commit share that write.
func (w *Writer) Wake() {
	syncx.Signal(w.wake)
	syncx.Signal(w.urgent)
}

// Run writes until ctx ends, and then closes the writer.
func (w *Writer) Run(ctx context.Context) {
	defer w.Close()
	pause := time.NewTimer(0)
	defer pause.Stop()
	for syncx.Wait(ctx, w.wake) {
		w.mu.Lock()
		commits := w.commits.TakeAll()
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
	giveUp(tasks)
}

func giveUp(tasks []*model.Task) {
	for i, t := range tasks {
		switch {
		case t.Leased():
			t.Abandon()
		case inCommit(t):
			t.Refuse(model.ErrClosed)
		default:
			model.End(tasks[i:i+1], model.Dropped, model.ReasonShutdown)
		}
	}
}

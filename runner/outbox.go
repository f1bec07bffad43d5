package runner

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// commitWeight bounds the tasks whose callers wait. Past it they are refused.
const commitWeight = 256 << 20

// outbox carries tasks to the queue and the dead letters. It has one writer, so
// whatever gathers during a write shares the next.
type outbox struct {
	runner  *Runner
	wake    chan struct{} // there is something to write
	hurry   chan struct{} // and the writer should not rest
	writing atomic.Int64  // tasks in the write under way
	rushes  atomic.Int64  // flushes and shutdowns that wait for it

	mu        sync.Mutex
	awaited   waitlist // callers wait for these
	unwritten unwritten
	pacer     pacer
	closed    bool
}

// ticket is a caller's wait for its tasks to be written. All of them go in one write.
type ticket struct {
	left int
	err  error
	done chan struct{}
}

func (k *ticket) punch(err error) {
	if err != nil {
		k.err = err
	}
	if k.left--; k.left == 0 {
		close(k.done)
	}
}

func newOutbox(r *Runner) *outbox {
	return &outbox{runner: r, wake: make(chan struct{}, 1), hurry: make(chan struct{}, 1)}
}

// add takes tasks to write, and never waits.
func (o *outbox) add(tasks []*task) {
	if len(tasks) == 0 {
		return
	}
	o.mu.Lock()
	if o.closed {
		o.mu.Unlock()
		o.giveUp(tasks)
		return
	}
	before := o.unwritten.writable()
	shed := o.unwritten.add(tasks)
	piled := before < pileWeight && o.unwritten.writable() >= pileWeight
	o.mu.Unlock()
	backend.Signal(o.wake)
	if piled || o.rushes.Load() > 0 {
		backend.Signal(o.hurry)
	}
	o.runner.finish(shed, FateDropped, reasonOverload)
}

// commit writes tasks to a disk or Redis and waits for the result.
func (o *outbox) commit(tasks []*task) error {
	if len(tasks) == 0 {
		return nil
	}
	k := &ticket{left: len(tasks), done: make(chan struct{})}
	for i, t := range tasks {
		t.lane.marks.note(tasks[i : i+1])
	}
	var err error
	o.mu.Lock()
	switch {
	case o.closed:
		err = ErrClosed
	case o.awaited.weight >= commitWeight:
		err = fmt.Errorf("%w: %d MiB already wait to be written", ErrUnavailable, commitWeight>>20)
	default:
		for _, t := range tasks {
			t.ticket = k
			o.awaited.push(t)
		}
	}
	o.mu.Unlock()
	if err != nil {
		o.runner.finish(tasks, FateDropped, reasonNotStored)
		return err
	}
	backend.Signal(o.wake)
	backend.Signal(o.hurry)
	<-k.done
	return k.err
}

func (o *outbox) run(ctx context.Context) {
	defer o.close()
	rest := time.NewTimer(0)
	defer rest.Stop()
	for wait(ctx, o.wake) {
		o.mu.Lock()
		tasks := append(o.awaited.takeAll(), o.unwritten.take(o.pace().weight, time.Now())...)
		o.mu.Unlock()

		o.writing.Store(int64(len(tasks)))
		begun := time.Now()
		refused := o.write(ctx, tasks)
		o.writing.Store(0)

		o.mu.Lock()
		o.unwritten.giveBack(refused, time.Now())
		o.pacer.lastWrite = time.Since(begun)
		more, next := !o.unwritten.empty(), o.pace()
		o.mu.Unlock()
		if more {
			backend.Signal(o.wake)
		}
		if next.rest > 0 {
			rest.Reset(next.rest)
			select {
			case <-rest.C:
			case <-o.hurry:
			case <-ctx.Done():
			}
		}
	}
}

// rush makes the outbox write without rests until done is called.
func (o *outbox) rush() (done func()) {
	o.rushes.Add(1)
	backend.Signal(o.hurry)
	return func() { o.rushes.Add(-1) }
}

// pace is called under the mutex.
func (o *outbox) pace() pace {
	waiting := o.unwritten.writable()
	// Queue mode promises a write within moments.
	next := o.pacer.next(waiting, o.runner.cfg.Mode == ModeInline)
	if waiting > 0 && o.rushes.Load() > 0 {
		return flatOut
	}
	return next
}

// close gives up on what is left, and on all that comes later.
func (o *outbox) close() {
	o.mu.Lock()
	o.closed = true
	tasks := append(o.awaited.takeAll(), o.unwritten.takeAll()...)
	o.mu.Unlock()
	o.giveUp(tasks)
}

func (o *outbox) giveUp(tasks []*task) {
	for i, t := range tasks {
		if t.hold != nil {
			t.hold.forsake()
			continue
		}
		if t.ticket != nil {
			t.ticket.punch(ErrClosed)
		}
		o.runner.finish(tasks[i:i+1], FateDropped, reasonShutdown)
	}
}

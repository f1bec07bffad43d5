package model

import (
	"sync/atomic"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// Lease is a bundle whose tasks are in this process. The reader acknowledges the
// bundle only when each task has ended or is stored again, which makes delivery
// at least once.
type Lease struct {
	// Durable says that the bundle is on a disk or in Redis, so a bundle that
	// replaces it must not go to memory.
	Durable bool
	// Wake, if set, is signalled when every task is released.
	Wake chan<- struct{}

	size      int64
	left      atomic.Int64
	released  *atomic.Int64
	abandoned atomic.Bool
	revoked   atomic.Bool
	done      chan struct{}
}

// NewLease returns the lease of a bundle with size tasks. Each task that is
// released or abandoned adds one to released.
func NewLease(size int, durable bool, released *atomic.Int64) *Lease {
	l := &Lease{Durable: durable, size: int64(size), released: released, done: make(chan struct{})}
	l.left.Store(l.size)
	return l
}

func (l *Lease) release() {
	l.released.Add(1)
	if l.left.Add(-1) == 0 {
		close(l.done)
		syncx.Signal(l.Wake)
	}
}

// Abandon gives up one task that has neither ended nor been stored again. The
// whole bundle then stays in the queue.
func (l *Lease) Abandon() {
	l.abandoned.Store(true)
	l.release()
}

// Abandoned reports whether the bundle must stay in the queue.
func (l *Lease) Abandoned() bool { return l.abandoned.Load() }

// Revoke tells the dispatcher to start no further call with the lease's tasks.
func (l *Lease) Revoke() { l.revoked.Store(true) }

// Revoked reports whether Revoke was called.
func (l *Lease) Revoked() bool { return l.revoked.Load() }

// Size is the number of tasks in the bundle.
func (l *Lease) Size() int { return int(l.size) }

// Left is the number of tasks that are not released.
func (l *Lease) Left() int { return int(l.left.Load()) }

// Tasks returns the leased tasks of a bundle.
func (l *Lease) Tasks(s *Service, stored []bundle.Task) []*Task {
	values, tasks := make([]Task, len(stored)), make([]*Task, len(stored))
	for i := range stored {
		values[i] = Task{Task: stored[i], Service: s, Lease: l}
		tasks[i] = &values[i]
	}
	return tasks
}

// Done returns a channel that is closed when every task is released or abandoned.
func (l *Lease) Done() <-chan struct{} { return l.done }

// Commit is one caller's wait for its tasks to be stored. Only the writer reports to it.
type Commit struct {
	left int
	err  error
	done chan struct{}
}

// NewCommit returns a commit that waits for n reports.
func NewCommit(n int) *Commit { return &Commit{left: n, done: make(chan struct{})} }

// Report records the result of storing one task.
func (c *Commit) Report(err error) {
	if err != nil {
		c.err = err
	}
	if c.left--; c.left == 0 {
		close(c.done)
	}
}

// Wait blocks until every task is reported, and returns an error if one was not stored.
func (c *Commit) Wait() error {
	<-c.done
	return c.err
}

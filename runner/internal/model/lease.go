package model

import (
	"sync/atomic"
	"time"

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
	// Tenure is set if the bundle is in an ordered log.
	Tenure *Tenure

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

// Done returns a channel that is closed when every task is released or abandoned.
func (l *Lease) Done() <-chan struct{} { return l.done }

// Tenure says until when this process alone reads an ordered log. After that another
// may have sent the log's tasks, so this one must neither send nor store them. It goes by
// the wall clock, which also runs while the machine is suspended.
type Tenure struct {
	until atomic.Int64
}

// Extend sets the end of the tenure.
func (t *Tenure) Extend(until time.Time) { t.until.Store(until.UnixMilli()) }

// Until returns the end of the tenure.
func (t *Tenure) Until() time.Time { return time.UnixMilli(t.until.Load()) }

// Covers reports whether the tenure lasts beyond the given time. A nil tenure always does.
func (t *Tenure) Covers(at time.Time) bool { return t == nil || at.UnixMilli() < t.until.Load() }

// Departures describes, at one moment, the tasks of an ordered service that have left its
// dispatcher for the queue. With it, a reader of the queue can tell whether it may have missed one.
type Departures struct {
	// Queueing says that fresh tasks pass on to the queue.
	Queueing bool
	// Stores and LeasedStores grow whenever any task leaves, and whenever a leased one does.
	Stores, LeasedStores int
	// FreshWritten and LeasedWritten say that all those that have left are in the queue.
	FreshWritten, LeasedWritten bool
}

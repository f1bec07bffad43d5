// Package model has the values that pass between the runner's stages: tasks, the
// service that they belong to, and the answers that they get.
package model

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"iter"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
)

// Task is a task in memory. One stage owns it at a time, so it needs no lock.
//
// A task is fresh if this process deferred it and has not stored it yet, and
// leased if it was read from the queue.
type Task struct {
	bundle.Task

	Service *Service
	Func    *Function // nil for a typed task
	Lease   *Lease    // nil for a fresh task
	epoch   *epoch    // nil for a leased task

	// Partition is set before a task of a partitioned service reaches the dispatcher. It is not stored.
	Partition PartitionID

	// StartBy is the last moment at which a call may start. It comes from the
	// budget for a fresh task, and from the maximum age for a leased one.
	StartBy time.Time

	// Due is when the queue may offer the task again. Zero means at once.
	Due time.Time
	// Cause is set if the task is to be stored as a dead letter.
	Cause *Cause
	// Commit is set if a caller waits until the task is stored.
	Commit *Commit
	// FollowUp says that a Send or a function task deferred it, so a runner that is stopping still takes it.
	FollowUp bool
	// Unwritten, if set, counts the task until it is released.
	Unwritten *atomic.Int64
}

// Function is the part of a task that only function tasks have.
type Function struct {
	Run     func(context.Context) error
	Values  context.Context // the deferring context, without its cancellation
	Cost    time.Duration
	Guard   string
	Breaker *breaker.Breaker // nil lets every call through
}

// Function returns t.Func, and creates it if it is missing.
func (t *Task) Function() *Function {
	if t.Func == nil {
		t.Func = &Function{}
	}
	return t.Func
}

// Leased reports whether the task was read from the queue.
func (t *Task) Leased() bool { return t.Lease != nil }

// OrderKey returns the key whose tasks are sent in order, or "".
func (t *Task) OrderKey() string {
	if t.Extra == nil || !t.Service.Ordered {
		return ""
	}
	return t.Extra.OrderKey
}

// Scheduled reports whether the task was deferred to a later time and is on its way to the queue.
func (t *Task) Scheduled() bool { return !t.Due.IsZero() && t.Due.UnixMilli() == t.Since }

// NextSecond rounds a due time up, so that the tasks that are due in the same second share bundles.
func NextSecond(due time.Time) time.Time { return time.Unix(due.Add(time.Second-1).Unix(), 0) }

// SetStamp gives a new task its version. Unless it is scheduled, its age starts then:
// unlike the wall clock, versions never step back.
func (t *Task) SetStamp(stamp int64) {
	if t.Stamp = stamp; t.Due.IsZero() {
		t.Since = stamp / 1000
	}
}

// Postpone keeps the task, and the others with its order key, from being sent before a time.
func (t *Task) Postpone(until time.Time) {
	e := t.Extend()
	e.NotBefore = max(e.NotBefore, until.UnixMilli())
}

// Droppable reports whether the operator chose to drop the task rather than queue it.
func (t *Task) Droppable() bool { return t.Service.DropOnOpen && !t.Has(bundle.Durable) }

// MemSize is about the memory that the task takes.
func (t *Task) MemSize() int { return t.Size() + 240 }

// Release records that this process is done with the task, which has ended or is
// stored. The last task of a lease lets its bundle be acknowledged.
func (t *Task) Release() {
	if t.Unwritten != nil {
		t.Unwritten.Add(-1)
	}
	switch {
	case t.Lease != nil:
		t.Lease.release()
	case t.epoch != nil:
		t.epoch.release()
	}
	if t.Commit != nil {
		t.Commit.released.Done()
	}
}

// Abandon releases a leased task that has neither ended nor been stored again. Its
// whole bundle then stays in the queue.
func (t *Task) Abandon() {
	t.Lease.abandoned.Store(true)
	t.Release()
}

// Tenure returns that of the task's lease. It is nil unless the task is from an ordered log.
func (t *Task) Tenure() *Tenure {
	if t.Lease == nil {
		return nil
	}
	return t.Lease.Tenure
}

// Compare orders tasks by the time of their deferring.
func Compare(a, b *Task) int { return bundle.Compare(&a.Task, &b.Task) }

// Digest returns what is stored of a user's key, or "" for none.
func Digest(key string) string {
	if key == "" {
		return ""
	}
	sum := sha256.Sum256([]byte(key))
	return string(sum[:bundle.KeySize])
}

// NewID returns a random id of 32 hexadecimal digits.
func NewID() string {
	var raw [16]byte
	binary.LittleEndian.PutUint64(raw[:8], rand.Uint64())
	binary.LittleEndian.PutUint64(raw[8:], rand.Uint64())
	var text [32]byte
	hex.Encode(text[:], raw[:])
	return string(text[:])
}

// Partition splits tasks, in order, into those that match and the rest.
func Partition(tasks []*Task, match func(*Task) bool) (yes, no []*Task) {
	for _, t := range tasks {
		if match(t) {
			yes = append(yes, t)
		} else {
			no = append(no, t)
		}
	}
	return yes, no
}

// ByService yields tasks in groups of one service each, and keeps their order
// within a group. It allocates only if there are several services.
func ByService(tasks []*Task) iter.Seq[[]*Task] {
	return func(yield func([]*Task) bool) {
		for len(tasks) > 0 {
			service, group, others := tasks[0].Service, tasks, []*Task(nil)
			if slices.ContainsFunc(tasks, func(t *Task) bool { return t.Service != service }) {
				group, others = Partition(tasks, func(t *Task) bool { return t.Service == service })
			}
			if !yield(group) {
				return
			}
			tasks = others
		}
	}
}

package model

import (
	"sync"
	"sync/atomic"
)

// Tracker counts the fresh tasks, which exist only in memory, so that Flush and
// Shutdown can wait for them. It is safe for concurrent use.
type Tracker struct {
	mu      sync.Mutex
	current *epoch
}

// epoch counts the tasks added between two calls of Idle. Waiting for an epoch,
// rather than for a total of zero, lets a flush end under steady load.
type epoch struct {
	// open counts the tasks, plus one while this is the current epoch, plus one
	// until the epoch before it is done.
	open atomic.Int64
	next *epoch
	done chan struct{}
}

func newEpoch(open int64) *epoch {
	e := &epoch{done: make(chan struct{})}
	e.open.Store(open)
	return e
}

func (e *epoch) release() {
	for ; e.open.Add(-1) == 0; e = e.next {
		close(e.done)
	}
}

// NewTracker returns a tracker with no tasks.
func NewTracker() *Tracker { return &Tracker{current: newEpoch(1)} }

// Add counts tasks until each is released.
func (tr *Tracker) Add(tasks ...*Task) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	tr.current.open.Add(int64(len(tasks)))
	for _, t := range tasks {
		t.epoch = tr.current
	}
}

// Idle returns a channel that is closed when every task added so far is released.
func (tr *Tracker) Idle() <-chan struct{} {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	e := tr.current
	tr.current = newEpoch(2)
	e.next = tr.current
	e.release()
	return e.done
}

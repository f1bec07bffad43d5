package runner

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
)

// flight knows which accepted tasks are still only in memory, so that Flush and
// Shutdown can wait for them, and closes the door on new ones.
type flight struct {
	closed atomic.Bool // set under mu

	mu      sync.Mutex
	epoch   *epoch
	scopes  map[*scope]struct{} // open, with tasks
	drained chan struct{}       // closed once closed is set and no such scope is left
}

// epoch counts the tasks released between two flushes. Waiting for an epoch
// rather than for a count of zero lets a flush end under steady load.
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

func (e *epoch) leave() {
	for ; e.open.Add(-1) == 0; e = e.next {
		close(e.done)
	}
}

func newFlight() *flight {
	return &flight{epoch: newEpoch(1), scopes: map[*scope]struct{}{}, drained: make(chan struct{})}
}

// track notes that a scope holds tasks, unless the runner is closed.
func (f *flight) track(s *scope) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed.Load() {
		return false
	}
	f.scopes[s] = struct{}{}
	return true
}

// board counts the tasks of a tracked scope as released.
func (f *flight) board(s *scope, tasks []*task) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.join(tasks...)
	delete(f.scopes, s)
	f.checkDrained()
}

// boardOne counts a task with no scope as released, unless the runner is closed.
func (f *flight) boardOne(t *task) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed.Load() {
		return false
	}
	f.join(t)
	return true
}

func (f *flight) join(tasks ...*task) {
	f.epoch.open.Add(int64(len(tasks)))
	for _, t := range tasks {
		t.epoch = f.epoch
	}
}

// landed returns a channel that is closed when every task released so far has left.
func (f *flight) landed() <-chan struct{} {
	f.mu.Lock()
	defer f.mu.Unlock()
	e := f.epoch
	f.epoch = newEpoch(2)
	e.next = f.epoch
	e.leave()
	return e.done
}

// close refuses further tasks. It is called once.
func (f *flight) close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.closed.Store(true)
	f.checkDrained()
}

func (f *flight) checkDrained() {
	if f.closed.Load() && len(f.scopes) == 0 {
		close(f.drained)
	}
}

func (f *flight) openScopes() []*scope {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Collect(maps.Keys(f.scopes))
}

package runner

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/postlude-dev/postlude/runner/internal/model"
)

// gate admits new tasks until Shutdown closes it. It knows where the admitted
// ones are, so that Flush and Shutdown can wait for them: in an open scope, or
// counted by the tracker.
type gate struct {
	tracker *model.Tracker
	closed  atomic.Bool   // set with mu held
	drained chan struct{} // closed when the gate is closed and no scope has tasks

	mu     sync.Mutex
	scopes map[*scope]struct{} // those that have tasks
}

func newGate() *gate {
	return &gate{tracker: model.NewTracker(), scopes: map[*scope]struct{}{}, drained: make(chan struct{})}
}

// admitScope records that a scope has tasks. It reports false if the gate is closed.
func (g *gate) admitScope(s *scope) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed.Load() {
		return false
	}
	g.scopes[s] = struct{}{}
	return true
}

// admitTask counts a task that has no scope. It reports false if the gate is closed.
func (g *gate) admitTask(t *task) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed.Load() {
		return false
	}
	g.tracker.Add(t)
	return true
}

// scopeEmptied counts the tasks that have left an admitted scope.
func (g *gate) scopeEmptied(s *scope, tasks []*task) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.tracker.Add(tasks...)
	delete(g.scopes, s)
	g.checkDrained()
}

// close refuses further tasks, and reports whether this call was the first.
func (g *gate) close() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed.Swap(true) {
		return false
	}
	g.checkDrained()
	return true
}

func (g *gate) checkDrained() {
	if g.closed.Load() && len(g.scopes) == 0 {
		close(g.drained)
	}
}

func (g *gate) openScopes() []*scope {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Collect(maps.Keys(g.scopes))
}

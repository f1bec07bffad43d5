package pipeline

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// The states of a gate.
const (
	gateOpen     = iota
	gateStopping // only calls that are under way may defer
	gateClosed
)

// gate admits new tasks until the process stops. It knows where the admitted
// ones are, so that Flush and Stop can wait for them: in an open scope, or
// counted by the tracker.
type gate struct {
	tracker    *model.Tracker
	state      atomic.Int32  // set with mu held
	scopesHeld syncx.Counter // the scopes that a stop waits for

	mu     sync.Mutex
	scopes map[*Scope]struct{} // those that have tasks
}

func newGate() *gate { return &gate{tracker: model.NewTracker(), scopes: map[*Scope]struct{}{}} }

func (g *gate) stopping() bool { return g.state.Load() != gateOpen }

func (g *gate) admits(t *model.Task) bool {
	state := g.state.Load()
	return state == gateOpen || state == gateStopping && t.FollowUp
}

// admitScope records that a scope has its first task. It reports false if that task is refused.
func (g *gate) admitScope(s *Scope, first *model.Task) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.admits(first) {
		return false
	}
	if g.scopes[s] = struct{}{}; g.stopping() {
		g.scopesHeld.Add(1)
	}
	return true
}

// admit counts tasks that are in no scope, all or none.
func (g *gate) admit(tasks ...*model.Task) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.admits(tasks[0]) {
		return false
	}
	g.tracker.Add(tasks...)
	return true
}

// scopeEmptied counts the tasks that have left an admitted scope.
func (g *gate) scopeEmptied(s *Scope, tasks []*model.Task) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.tracker.Add(tasks...)
	if delete(g.scopes, s); g.stopping() {
		g.scopesHeld.Add(-1)
	}
}

// stop refuses all tasks but those that a call defers.
func (g *gate) stop() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.state.Store(gateStopping)
	g.scopesHeld.Add(len(g.scopes))
}

// close refuses all tasks, and returns the scopes that still have some.
func (g *gate) close() []*Scope {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.state.Store(gateClosed)
	return slices.Collect(maps.Keys(g.scopes))
}

package breaker

import (
	"sync"
	"time"
)

// A group owns a registry's goroutines. Unlike a sync.WaitGroup, it can refuse
// new ones and be waited for with a timeout.
type group struct {
	mu      sync.Mutex
	running int
	idle    chan struct{} // made when the group closes; closed when running is 0
}

// start runs fn on a new goroutine, unless the group has closed and drained.
func (g *group) start(fn func()) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.idle != nil && g.running == 0 {
		return false
	}
	g.running++
	go func() {
		defer g.finish()
		fn()
	}()
	return true
}

func (g *group) finish() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.running--; g.running == 0 && g.idle != nil {
		close(g.idle)
	}
}

// closeAndWait reports whether every goroutine ended within timeout.
func (g *group) closeAndWait(timeout time.Duration) bool {
	g.mu.Lock()
	if g.idle == nil {
		g.idle = make(chan struct{})
		if g.running == 0 {
			close(g.idle)
		}
	}
	idle := g.idle
	g.mu.Unlock()

	timer := time.NewTimer(timeout)
	defer timer.Stop()
	select {
	case <-idle:
		return true
	case <-timer.C:
		return false
	}
}

// Package syncx has the small concurrency helpers that the runner's stages share.
package syncx

import (
	"context"
	"sync"
)

// Group owns goroutines that are stopped together. Unlike a WaitGroup, it can be
// waited for with a deadline, and joined while someone waits.
type Group struct {
	ctx     context.Context
	stop    context.CancelFunc
	running Counter
}

// NewGroup returns an empty group.
func NewGroup() *Group {
	g := &Group{}
	g.ctx, g.stop = context.WithCancel(context.Background())
	return g
}

// Go runs fn in a new goroutine, with a context that Stop ends.
func (g *Group) Go(fn func(context.Context)) {
	g.running.Add(1)
	go func() {
		defer g.running.Add(-1)
		fn(g.ctx)
	}()
}

// Stop ends the goroutines' context. It does not wait for them.
func (g *Group) Stop() { g.stop() }

// Stopped returns a channel that Stop closes.
func (g *Group) Stopped() <-chan struct{} { return g.ctx.Done() }

// Idle returns a channel that is closed when no goroutine is left.
func (g *Group) Idle() <-chan struct{} { return g.running.Idle() }

// Counter is a count that can be awaited until it is zero.
type Counter struct {
	mu   sync.Mutex
	n    int
	zero chan struct{} // nil unless someone waits
}

// Add changes the count and returns it.
func (c *Counter) Add(n int) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.n += n
	if c.n == 0 && c.zero != nil {
		close(c.zero)
		c.zero = nil
	}
	return c.n
}

// Idle returns a channel that is closed when the count is zero.
func (c *Counter) Idle() <-chan struct{} {
	c.mu.Lock()
	if c.zero == nil {
		c.zero = make(chan struct{})
	}
	zero := c.zero
	c.mu.Unlock()
	c.Add(0)
	return zero
}

// Wait receives from c and reports true, unless ctx ends first.
func Wait[T any](ctx context.Context, c <-chan T) bool {
	select {
	case <-c:
		return true
	case <-ctx.Done():
		return false
	}
}

// Signal wakes the reader of a channel with a buffer of one, without blocking.
func Signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

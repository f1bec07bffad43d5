package runner

import (
	"context"
	"sync"
)

// crew owns goroutines that are stopped together. Unlike a WaitGroup, it can be
// waited for with a deadline, and joined while someone waits.
type crew struct {
	ctx  context.Context
	stop context.CancelFunc
	headcount
}

func (c *crew) init() {
	c.ctx, c.stop = context.WithCancel(context.Background())
}

func (c *crew) run(fn func(context.Context)) {
	c.add(1)
	go func() {
		defer c.add(-1)
		fn(c.ctx)
	}()
}

// headcount is a count whose fall to zero can be awaited.
type headcount struct {
	mu   sync.Mutex
	n    int
	zero chan struct{} // nil unless someone waits
}

// add changes the count and returns it.
func (h *headcount) add(n int) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.n += n
	if h.n == 0 && h.zero != nil {
		close(h.zero)
		h.zero = nil
	}
	return h.n
}

// idle returns a channel that is closed when the count is zero.
func (h *headcount) idle() <-chan struct{} {
	h.mu.Lock()
	if h.zero == nil {
		h.zero = make(chan struct{})
	}
	zero := h.zero
	h.mu.Unlock()
	h.add(0)
	return zero
}

// wait receives from c and reports true, unless ctx ends first.
func wait[T any](ctx context.Context, c <-chan T) bool {
	select {
	case <-c:
		return true
	case <-ctx.Done():
		return false
	}
}

package backend

import "sync"

// Holds tracks how much of its window a consumer is using.
type Holds struct {
	// Freed is signalled when a bundle is let go.
	Freed chan struct{}

	mu   sync.Mutex
	room Window
}

// NewHolds returns a tracker with the whole window free.
func NewHolds(w Window) *Holds {
	return &Holds{Freed: make(chan struct{}, 1), room: w}
}

// Room returns what is left of the window, and whether that admits a bundle.
func (h *Holds) Room() (Window, bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.room, h.room.Bundles > 0 && h.room.Bytes > 0
}

// Take counts a bundle of the given size as held until release is called.
func (h *Holds) Take(size int) (release func()) {
	h.add(-1, -size)
	return func() {
		h.add(1, size)
		Signal(h.Freed)
	}
}

func (h *Holds) add(bundles, bytes int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.room.Bundles += bundles
	h.room.Bytes += bytes
}

// Signal wakes the reader of a channel with a buffer of one, without blocking.
func Signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

package backend

import (
	"sync"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// Usage tracks how much of its window a consumer has leased.
type Usage struct {
	// Freed is signalled when a lease ends.
	Freed chan struct{}

	mu   sync.Mutex
	room Window
}

// NewUsage returns a tracker with the whole window free.
func NewUsage(w Window) *Usage {
	return &Usage{Freed: make(chan struct{}, 1), room: w}
}

// Room returns what is left of the window, and whether that admits a bundle.
func (u *Usage) Room() (Window, bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.room, u.room.Bundles > 0 && u.room.Bytes > 0
}

// Take counts a bundle as leased until release is called.
func (u *Usage) Take(data []byte) (release func()) {
	size := bundle.MemSize(data)
	u.add(-1, -size)
	return func() {
		u.add(1, size)
		syncx.Signal(u.Freed)
	}
}

func (u *Usage) add(bundles, bytes int) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.room.Bundles += bundles
	u.room.Bytes += bytes
}

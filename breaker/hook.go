package breaker

import (
	"log/slog"
	"sync"
)

const maxHookBacklog = 1024

// A hook delivers transitions to Config.OnTransition, in order, on a goroutine
// that exists only while there are some.
type hook struct {
	fn    func(Transition)
	log   *slog.Logger
	tasks *group

	mu      sync.Mutex
	backlog []Transition
	missed  int
	running bool
}

func (h *hook) enqueue(transitions []Transition) {
	if h.fn == nil {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	fit := min(len(transitions), maxHookBacklog-len(h.backlog))
	h.backlog = append(h.backlog, transitions[:fit]...)
	h.missed += len(transitions) - fit
	if !h.running {
		h.running = h.tasks.start(h.deliverOne)
	}
}

// deliverOne delivers one transition and starts a new goroutine for the next, so
// a hook that calls runtime.Goexit loses only one transition.
func (h *hook) deliverOne() {
	h.mu.Lock()
	next, missed := h.backlog[0], h.missed
	h.backlog, h.missed = h.backlog[1:], 0
	h.mu.Unlock()

	defer func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.running = len(h.backlog) > 0 && h.tasks.start(h.deliverOne)
	}()
	if missed > 0 {
		h.log.Warn("breaker hook is too slow and missed transitions", "missed", missed)
	}
	err := catchPanic(func() error {
		h.fn(next)
		return nil
	})
	if err != nil {
		h.log.Error("breaker hook panicked", "breaker", next.Name, "error", err)
	}
}

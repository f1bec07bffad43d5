package stats

import (
	"context"
	"log/slog"
	"sync"

	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/safecall"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// maxWaitingOutcomes bounds how far the hook may fall behind.
const maxWaitingOutcomes = 100_000

// Outcome says how one task ended.
type Outcome struct {
	Service, ID string
	Fate        model.Fate
	Reason      string
}

// Hook passes outcomes to user code, without letting that code delay a task.
// It is safe for concurrent use.
type Hook struct {
	fn      func(Outcome)
	caller  *safecall.Caller
	log     *slog.Logger
	wake    chan struct{}
	pending syncx.Counter

	mu      sync.Mutex
	waiting []Outcome
	missed  int
}

// NewHook returns a hook that calls fn from Run. A nil fn makes Add do nothing.
func NewHook(fn func(Outcome), caller *safecall.Caller, log *slog.Logger) *Hook {
	return &Hook{fn: fn, caller: caller, log: log, wake: make(chan struct{}, 1)}
}

// Add buffers the outcome of each task, and never blocks.
func (h *Hook) Add(tasks []*model.Task, fate model.Fate, reason string) {
	if h.fn == nil {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	fit := min(len(tasks), maxWaitingOutcomes-len(h.waiting))
	h.missed += len(tasks) - fit
	h.pending.Add(fit)
	for _, t := range tasks[:fit] {
		h.waiting = append(h.waiting, Outcome{t.Service.Name, t.ID, fate, reason})
	}
	syncx.Signal(h.wake)
}

// Idle returns a channel that is closed when no outcome waits.
func (h *Hook) Idle() <-chan struct{} { return h.pending.Idle() }

// Run calls the user's function until ctx ends.
func (h *Hook) Run(ctx context.Context) {
	for syncx.Wait(ctx, h.wake) {
		h.mu.Lock()
		batch, missed := h.waiting, h.missed
		h.waiting, h.missed = nil, 0
		h.mu.Unlock()
		if missed > 0 {
			h.log.Warn("OnOutcome is too slow and missed outcomes", "missed", missed)
		}
		h.call(ctx, batch)
		h.pending.Add(-len(batch))
	}
}

// call passes each outcome on. After a panic it continues with the next one.
func (h *Hook) call(ctx context.Context, batch []Outcome) {
	for ctx.Err() == nil && len(batch) > 0 {
		_ = h.caller.Call(ctx, "OnOutcome", func(ctx context.Context) error {
			for ctx.Err() == nil && len(batch) > 0 {
				next := batch[0]
				batch = batch[1:]
				h.fn(next)
			}
			return nil
		})
	}
}

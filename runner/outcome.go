package runner

import (
	"context"
	"log/slog"
	"sync"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// Fate is how a task ended.
type Fate string

const (
	// FateDelivered says that the service took the task, or the function returned nil.
	FateDelivered Fate = "delivered"
	// FateDead says that the task is kept as a dead letter.
	FateDead Fate = "dead"
	// FateDropped says that the task is gone.
	FateDropped Fate = "dropped"
)

// Outcome tells [Config.OnOutcome] how a task ended.
type Outcome struct {
	// Service is the task's service, or [Functions].
	Service string
	// ID is the task's id, or the function's name.
	ID   string
	Fate Fate
	// Reason is a short fixed word such as "rejected", and empty if delivered.
	Reason string
}

const maxOutcomes = 100_000

// outcomes feeds the user's hook without letting it hold up a task.
type outcomes struct {
	hook     func(Outcome)
	userCode *userCode
	log      *slog.Logger
	wake     chan struct{}
	untold   headcount

	mu      sync.Mutex
	waiting []Outcome
	missed  int
}

func newOutcomes(hook func(Outcome), u *userCode, log *slog.Logger) *outcomes {
	return &outcomes{hook: hook, userCode: u, log: log, wake: make(chan struct{}, 1)}
}

func (o *outcomes) add(outcome Outcome) {
	if o.hook == nil {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.waiting) >= maxOutcomes {
		o.missed++
		return
	}
	o.untold.add(1)
	o.waiting = append(o.waiting, outcome)
	backend.Signal(o.wake)
}

func (o *outcomes) run(ctx context.Context) {
	for wait(ctx, o.wake) {
		o.mu.Lock()
		batch, missed := o.waiting, o.missed
		o.waiting, o.missed = nil, 0
		o.mu.Unlock()
		if missed > 0 {
			o.log.Warn("OnOutcome is too slow and missed outcomes", "missed", missed)
		}
		o.tell(ctx, batch)
		o.untold.add(-len(batch))
	}
}

// tell calls the hook for each outcome. A panic costs only the outcome it came from.
func (o *outcomes) tell(ctx context.Context, batch []Outcome) {
	for ctx.Err() == nil && len(batch) > 0 {
		_ = o.userCode.call(ctx, "OnOutcome", func(ctx context.Context) error {
			for ctx.Err() == nil && len(batch) > 0 {
				next := batch[0]
				batch = batch[1:]
				o.hook(next)
			}
			return nil
		})
	}
}

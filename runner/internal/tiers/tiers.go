// Package tiers stacks queues: Redis, then the file, then memory. A write goes to
// the first queue that takes it. When a better queue is available again, the
// entries are promoted to it.
package tiers

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/memqueue"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
	"github.com/postlude-dev/postlude/runner/internal/tenancy"
)

const (
	// QuickTimeout bounds an operation on one tier that a call or a caller waits for.
	QuickTimeout = time.Second
	// timeout bounds every other operation on one tier.
	timeout = 3 * time.Second
	// memoryBytes is what the last tier holds of each service.
	memoryBytes = 32 << 20
	// faultShownFor is how long a tier counts as full after it has refused a write, or as unreadable after a failed read.
	faultShownFor = 10 * time.Second
)

var errNoDurable = errors.New("the queue is only in memory")

// Stack is a list of queues, best first. It is safe for concurrent use.
type Stack struct {
	tiers      []*tier
	memory     *memqueue.Queue
	promotions chan struct{}             // bounds the bundles that are being promoted
	stopBy     atomic.Pointer[time.Time] // set once the runner shuts down
	saver      saver
	unreadable problem.Set // the top tier's outage, for a process that has only tried to read

	mu        sync.Mutex
	recovered context.Context // ends when a tier comes back, and is then replaced
	recover   context.CancelFunc
	lastRead  map[string]backend.Account // of the top tier
}

// New stacks the given queues on top of one in memory.
func New(log *slog.Logger, durable ...backend.Queue) *Stack {
	s := &Stack{memory: memqueue.New(memoryBytes), promotions: make(chan struct{}, 4)}
	for i, q := range append(slices.Clip(durable), s.memory) {
		s.tiers = append(s.tiers, &tier{queue: q, router: tenancy.New(q, log), durable: i < len(durable), last: i == len(durable)-1, problems: problem.Set{Log: log}})
	}
	s.recovered, s.recover = context.WithCancel(context.Background())
	s.saver.writes = syncx.NewGroup()
	return s
}

// Kind names the top tier.
func (s *Stack) Kind() string { return s.tiers[0].queue.Kind() }

// Degraded reports whether some tier cannot be written.
func (s *Stack) Degraded() bool {
	return slices.ContainsFunc(s.tiers, func(t *tier) bool { return t.trouble() != nil })
}

// Ready returns nil unless the last durable tier is in trouble, which leaves tasks only memory to fall back on.
func (s *Stack) Ready() error {
	if durable := s.usable(true); len(durable) > 0 {
		return durable[len(durable)-1].trouble()
	}
	return nil
}

// HasDurable reports whether some durable tier is available.
func (s *Stack) HasDurable() bool {
	return slices.ContainsFunc(s.usable(true), func(t *tier) bool { return t.outage.Load() == nil })
}

// Problems returns the faults that this process sees in its queues. It does no I/O.
func (s *Stack) Problems() (all []problem.Problem) {
	for _, t := range s.tiers {
		all = slices.Concat(all, t.problems.List(), t.queue.Problems(), t.router.Problems())
	}
	if !s.tiers[0].problems.Has(problem.QueueUnavailable, "") {
		all = append(all, s.unreadable.List()...)
	}
	return all
}

// AddService keeps a service's tasks apart from those of other vendor accounts. Call it before the service's first use.
func (s *Stack) AddService(service *model.Service) {
	for _, t := range s.usable(true) {
		t.router.AddService(service)
	}
}

// Leave is that of [tenancy.Router].
func (s *Stack) Leave(ctx context.Context, otherSenders func(service string) int) {
	for _, t := range s.tiers {
		t.router.Leave(ctx, otherSenders)
	}
}

// StopBy shortens the timeouts of writes, so that a tier that hangs leaves the
// next one time to store the tasks before the deadline.
func (s *Stack) StopBy(deadline time.Time) { s.stopBy.Store(&deadline) }

// limit returns the timeout of a write that delays the writes behind it.
func (s *Stack) limit(t *tier) time.Duration {
	if t.last || !t.durable {
		return timeout // Waiting is better than falling back on memory.
	}
	if by := s.stopBy.Load(); by != nil {
		return min(max(time.Until(*by)/3, 50*time.Millisecond), QuickTimeout)
	}
	return QuickTimeout
}

// first runs a write of a service on each tier in turn until it succeeds.
func (s *Stack) first(ctx context.Context, tiers []*tier, service string, op func(ctx context.Context, t *tier, name string) error) error {
	if len(tiers) == 0 {
		return errNoDurable
	}
	var errs []error
	for _, t := range tiers {
		err := t.try(ctx, s.limit(t), service, func(ctx context.Context, name string) error { return op(ctx, t, name) })
		if err == nil {
			return nil
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

// usable returns the tiers that may take something, by whether it must be durable.
func (s *Stack) usable(durable bool) []*tier {
	if durable {
		return s.tiers[:len(s.tiers)-1]
	}
	return s.tiers
}

// Recheck tests the tiers that are unavailable or busy.
func (s *Stack) Recheck(ctx context.Context) {
	for _, t := range s.tiers {
		if t.answers() {
			continue
		}
		if err := within(ctx, s.limit(t), t.queue.Check); err != nil && !errors.Is(err, backend.ErrFull) {
			if ctx.Err() == nil {
				t.outage.CompareAndSwap(nil, new(t.named(err)))
				t.problems.Report(t.outageProblem(t.named(err)))
			}
			continue
		}
		t.problems.Clear(problem.QueueUnavailable, "")
		s.unreadable.Clear(problem.QueueUnavailable, "")
		t.busy.Store(nil)
		if t.outage.Swap(nil) == nil {
			continue
		}
		s.mu.Lock()
		s.recover()
		s.recovered, s.recover = context.WithCancel(context.Background())
		s.mu.Unlock()
	}
}

// FindUnopened makes the tiers that could not be opened unavailable. It does not wait:
// a tier that is still opening is left to a goroutine of background.
func (s *Stack) FindUnopened(background *syncx.Group) {
	for _, t := range s.tiers {
		if q, ok := t.queue.(backend.Opener); ok {
			find := func(ctx context.Context) {
				_ = t.try(ctx, timeout, "", func(context.Context, string) error { return q.OpenErr() })
			}
			if t.opening() == nil {
				find(context.Background())
			} else {
				background.Go(find)
			}
		}
	}
}

// Maintain does each tier's upkeep, and saves the delayed bundles that are only in memory.
func (s *Stack) Maintain(ctx context.Context) {
	for _, t := range s.tiers {
		// A fault that matters also fails a write or a read.
		_ = within(ctx, timeout, t.queue.Maintain)
		_ = within(ctx, timeout, t.router.Maintain)
	}
	if s.HasDurable() {
		s.saveDelayed(ctx)
	}
}

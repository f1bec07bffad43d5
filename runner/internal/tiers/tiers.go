// Package tiers stacks queues: Redis, then the file, then memory. A write goes to
// the first queue that takes it. When a better queue is available again, the
// entries are promoted to it.
package tiers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/memqueue"
)

const (
	// QuickTimeout bounds an operation on one tier that a call or a caller waits for.
	QuickTimeout = time.Second
	// timeout bounds every other operation on one tier.
	timeout = 3 * time.Second
	// memoryBytes is what the last tier holds of each service.
	memoryBytes = 32 << 20
	// fullShownFor is how long a tier counts as full after it has refused a write.
	fullShownFor = 10 * time.Second
)

var errNoDurable = errors.New("the queue is only in memory")

// Stack is a list of queues, best first. It is safe for concurrent use.
type Stack struct {
	tiers      []*tier
	memory     *memqueue.Queue
	promotions chan struct{}             // bounds the bundles that are being promoted
	stopBy     atomic.Pointer[time.Time] // set once the runner shuts down

	mu        sync.Mutex
	recovered context.Context // ends when a tier comes back, and is then replaced
	recover   context.CancelFunc
	lastRead  map[string]backend.Account // of the top tier
	readErr   error                      // why the last attempt to read that failed
}

type tier struct {
	backend.Queue
	durable    bool
	outage     atomic.Pointer[error] // nil while it can be written
	shortUntil atomic.Int64          // Unix nanoseconds; see trouble
	problems   problem.Set
}

// New stacks the given queues on top of one in memory.
func New(log *slog.Logger, durable ...backend.Queue) *Stack {
	s := &Stack{memory: memqueue.New(memoryBytes), promotions: make(chan struct{}, 4)}
	for i, q := range append(durable, s.memory) {
		s.tiers = append(s.tiers, &tier{Queue: q, durable: i < len(durable), problems: problem.Set{Log: log}})
	}
	s.recovered, s.recover = context.WithCancel(context.Background())
	return s
}

// Kind names the top tier.
func (s *Stack) Kind() string { return s.tiers[0].Kind() }

// Degraded reports whether some tier cannot be written.
func (s *Stack) Degraded() bool {
	return slices.ContainsFunc(s.tiers, func(t *tier) bool { return t.trouble() != nil })
}

// trouble returns why the tier is unavailable or has lately been short of space, or nil.
func (t *tier) trouble() error {
	if outage := t.outage.Load(); outage != nil {
		return *outage
	}
	if time.Now().UnixNano() < t.shortUntil.Load() {
		return fmt.Errorf("%s: %w", t.Kind(), backend.ErrStoreFull)
	}
	return nil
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
		all = slices.Concat(all, t.problems.List(), t.Problems())
	}
	return all
}

func (t *tier) full(service string) bool { return t.problems.Has(problem.QueueFull, service) }

// try runs op within a time limit, unless the tier is unavailable. A failure makes
// it unavailable until Recheck succeeds, so that only one caller waits for a timeout.
func (t *tier) try(ctx context.Context, limit time.Duration, op func(context.Context) error) error {
	if outage := t.outage.Load(); outage != nil {
		return *outage
	}
	err := within(ctx, limit, op)
	if err == nil {
		return nil
	}
	err = fmt.Errorf("%s: %w", t.Kind(), err)
	if !errors.Is(err, backend.ErrFull) && ctx.Err() == nil && t.outage.CompareAndSwap(nil, &err) {
		t.reportOutage(err)
	}
	return err
}

// ask is [tier.try] for an operation with a result.
func ask[T any](ctx context.Context, t *tier, limit time.Duration, op func(context.Context) (T, error)) (result T, err error) {
	err = t.try(ctx, limit, func(ctx context.Context) (err error) {
		result, err = op(ctx)
		return err
	})
	return result, err
}

func within(ctx context.Context, limit time.Duration, op func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return op(ctx)
}

// Unreadable returns the problem to show while [Stack.Accounts] is stale. A process
// that has not tried to write knows of no other.
func (s *Stack) Unreadable() problem.Problem {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.tiers[0].outageProblem(cmp.Or(s.readErr, errors.New("it could not be read")))
}

func (t *tier) reportOutage(cause error) { t.problems.Report(t.outageProblem(cause)) }

func (t *tier) outageProblem(cause error) problem.Problem {
	p := problem.Problem{
		Code: problem.QueueUnavailable, Message: "the queue is unavailable: " + cause.Error(),
		Fix: "Bring Redis back. Until then new tasks wait in the data directory, or in memory.",
	}
	if t.Kind() != "redis" {
		p.NeedsAction = true
		p.Fix = "Give APP_DEFERRED_TASK_DATA_DIR free space and write access. Tasks that wait only in memory are lost at exit."
	}
	return p
}

func (t *tier) reportFull(service string, cause error) {
	p := problem.Problem{
		Code: problem.QueueFull, Service: service, Message: cause.Error(), NeedsAction: true,
		Fix: "End the outage that keeps the backlog from draining, or raise APP_DEFERRED_TASK_MAX_QUEUE_MB.",
	}
	if errors.Is(cause, backend.ErrStoreFull) {
		t.shortUntil.Store(time.Now().Add(fullShownFor).UnixNano())
		p.Fix = "End the outage that keeps the backlog from draining, or give Redis more memory or the data directory more space."
	}
	t.problems.ReportFor(p, fullShownFor)
}

// StopBy shortens the timeouts of writes, so that a tier that hangs leaves the
// next one time to store the tasks before the deadline.
func (s *Stack) StopBy(deadline time.Time) { s.stopBy.Store(&deadline) }

// limit returns the timeout of a write that delays the writes behind it.
func (s *Stack) limit(t *tier) time.Duration {
	if durable := s.usable(true); len(durable) < 2 || t != durable[0] {
		return timeout // Waiting is better than falling back on memory.
	}
	if by := s.stopBy.Load(); by != nil {
		return min(max(time.Until(*by)/3, 50*time.Millisecond), QuickTimeout)
	}
	return QuickTimeout
}

// first runs a write of a service on each tier in turn until it succeeds.
func (s *Stack) first(ctx context.Context, tiers []*tier, op func(context.Context, *tier) error) error {
	if len(tiers) == 0 {
		return errNoDurable
	}
	var errs []error
	for _, t := range tiers {
		err := t.try(ctx, s.limit(t), func(ctx context.Context) error { return op(ctx, t) })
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

// Recheck tests the tiers that are unavailable.
func (s *Stack) Recheck(ctx context.Context) {
	for _, t := range s.tiers {
		if t.outage.Load() == nil {
			continue
		}
		if err := within(ctx, min(s.limit(t), QuickTimeout), t.Check); err != nil && !errors.Is(err, backend.ErrFull) {
			if ctx.Err() == nil {
				t.reportOutage(fmt.Errorf("%s: %w", t.Kind(), err))
			}
			continue
		}
		t.problems.Clear(problem.QueueUnavailable, "")
		t.outage.Store(nil)
		s.mu.Lock()
		s.recover()
		s.recovered, s.recover = context.WithCancel(context.Background())
		s.mu.Unlock()
	}
}

// FindUnopened makes the tiers that could not be opened unavailable. It waits for no server.
func (s *Stack) FindUnopened(ctx context.Context) {
	for _, t := range s.tiers {
		if q, ok := t.Queue.(backend.Opener); ok {
			_ = t.try(ctx, timeout, func(context.Context) error { return q.OpenErr() })
		}
	}
}

// Maintain does each tier's upkeep, and saves the scheduled bundles that are only in memory.
func (s *Stack) Maintain(ctx context.Context) {
	for _, t := range s.tiers {
		_ = within(ctx, timeout, t.Maintain) // A fault that matters also fails a write or a read.
	}
	if s.HasDurable() {
		scheduled := s.memory.Take(func(b *backend.Bundle) bool { return b.Scheduled(time.Now()) })
		rest, _ := s.Put(context.WithoutCancel(ctx), scheduled, true)
		for _, b := range rest {
			b.Replaces = true
		}
		_, _ = s.memory.Put(ctx, rest) // It takes every replacement.
	}
}

// Package tiers stacks queues: Redis, then the file, then memory. A write goes to
// the first queue that takes it. When a better queue is available again, the
// entries are promoted to it.
package tiers

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/memqueue"
)

const (
	// KeyTimeout bounds Advance, which delays a call.
	KeyTimeout = time.Second
	// timeout bounds every other operation on one tier.
	timeout = 3 * time.Second
	// memoryBytes is what the last tier holds of each service.
	memoryBytes = 32 << 20
)

var errNoDurable = errors.New("the queue is only in memory")

// Stack is a list of queues, best first. It is safe for concurrent use.
type Stack struct {
	tiers      []*tier
	memory     *memqueue.Queue
	log        *slog.Logger
	promotions chan struct{} // bounds the bundles that are being promoted
	warnFull   rate.Sometimes
	problems   problem.Set

	mu        sync.Mutex
	recovered context.Context // ends when a tier comes back, and is then replaced
	recover   context.CancelFunc
	lastRead  map[string]backend.Account // of the top tier
}

type tier struct {
	backend.Queue
	durable bool
	outage  atomic.Pointer[error] // nil while it can be written
}

// New stacks those of the given queues that are not nil on top of one in memory.
func New(log *slog.Logger, durable ...backend.Queue) *Stack {
	s := &Stack{memory: memqueue.New(memoryBytes), log: log, promotions: make(chan struct{}, 4), warnFull: rate.Sometimes{Interval: time.Minute}}
	for _, q := range durable {
		if q != nil {
			s.tiers = append(s.tiers, &tier{Queue: q, durable: true})
		}
	}
	s.tiers = append(s.tiers, &tier{Queue: s.memory})
	s.recovered, s.recover = context.WithCancel(context.Background())
	return s
}

// Kind names the top tier.
func (s *Stack) Kind() string { return s.tiers[0].Kind() }

// Degraded reports whether the top tier cannot be written.
func (s *Stack) Degraded() bool { return s.tiers[0].outage.Load() != nil }

// write runs op, unless the tier is unavailable. A failure makes it unavailable
// until Recheck succeeds, so that only one caller waits for a timeout.
func (s *Stack) write(ctx context.Context, t *tier, limit time.Duration, op func(context.Context) error) error {
	if outage := t.outage.Load(); outage != nil {
		return *outage
	}
	err := within(ctx, limit, op)
	if err == nil {
		return nil
	}
	err = fmt.Errorf("%s: %w", t.Kind(), err)
	switch {
	case errors.Is(err, backend.ErrFull):
		s.warnFull.Do(func() { s.log.Warn("queue is full", "queue", t.Kind(), "error", err) })
	case ctx.Err() == nil && t.outage.CompareAndSwap(nil, &err):
		s.log.Warn("queue is unavailable; tasks wait in a fallback queue until it is back", "queue", t.Kind(), "error", err)
	}
	return err
}

func within(ctx context.Context, limit time.Duration, op func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return op(ctx)
}

// first runs op on each tier in turn until it succeeds.
func (s *Stack) first(ctx context.Context, tiers []*tier, op func(context.Context, *tier) error) error {
	if len(tiers) == 0 {
		return errNoDurable
	}
	var errs []error
	for _, t := range tiers {
		err := s.write(ctx, t, timeout, func(ctx context.Context) error { return op(ctx, t) })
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
		if t.outage.Load() == nil || within(ctx, time.Second, t.Check) != nil {
			continue
		}
		t.outage.Store(nil)
		s.log.Info("queue is back", "queue", t.Kind())
		s.mu.Lock()
		s.recover()
		s.recovered, s.recover = context.WithCancel(context.Background())
		s.mu.Unlock()
	}
}

// Add adds counts to the top tier, the only one that the whole fleet reads.
func (s *Stack) Add(ctx context.Context, d backend.Delta) error {
	return s.first(ctx, s.tiers[:1], func(ctx context.Context, t *tier) error { return t.Add(ctx, d) })
}

// Advance stores key versions in the top tier.
func (s *Stack) Advance(ctx context.Context, service string, versions map[string]int64, ttl time.Duration) (latest map[string]int64, err error) {
	top := s.tiers[0]
	err = s.write(ctx, top, KeyTimeout, func(ctx context.Context) error {
		latest, err = top.Advance(ctx, service, versions, ttl)
		return err
	})
	return latest, err
}

// Accounts adds up the accounts of all tiers. If the top one cannot be read, it
// takes that one's last figures and reports them as stale.
func (s *Stack) Accounts(ctx context.Context) (_ map[string]backend.Account, stale bool) {
	sum := map[string]backend.Account{}
	for i, t := range s.tiers {
		accounts, err := t.accounts(ctx)
		if i == 0 {
			s.mu.Lock()
			if stale = err != nil; !stale {
				s.lastRead = accounts
			}
			accounts = s.lastRead
			s.mu.Unlock()
		}
		for service, a := range accounts {
			if i > 0 && a.Tasks+a.Letters == 0 {
				continue
			}
			total := sum[service]
			if i == 0 {
				total.Counts, total.LastError, total.LastErrorAt = a.Counts, a.LastError, a.LastErrorAt
			}
			if total.Oldest.IsZero() || !a.Oldest.IsZero() && a.Oldest.Before(total.Oldest) {
				total.Oldest = a.Oldest
			}
			total.Tasks += a.Tasks
			total.Bytes += a.Bytes
			total.Letters += a.Letters
			sum[service] = total
		}
	}
	return sum, stale
}

func (t *tier) accounts(ctx context.Context) (map[string]backend.Account, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout/2)
	defer cancel()
	return t.Accounts(ctx)
}

// Package memqueue is the queue of last resort: bounded, and gone with the process.
package memqueue

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// Limits, each for one service.
const (
	maxLetterBytes = 16 << 20
	maxVersions    = 100_000
)

// Queue implements [backend.Queue] in memory. A service has at most one consumer.
type Queue struct {
	backend.Seal
	maxBytes int64

	mu       sync.Mutex
	services map[string]*service
}

type service struct {
	account backend.Account
	waiting []*backend.Bundle // by due time, then by arrival
	leased  map[*backend.Bundle]struct{}
	arrived chan struct{}

	letters     []backend.Letter // by ID
	letterBytes int
	// When versions is full it replaces oldVersions, so the oldest keys are forgotten.
	versions, oldVersions map[string]int64
}

// New returns an empty queue that holds maxBytes of each service.
func New(maxBytes int64) *Queue { return &Queue{maxBytes: maxBytes, services: map[string]*service{}} }

// Kind implements [backend.Queue].
func (*Queue) Kind() string { return "memory" }

// Check implements [backend.Queue].
func (*Queue) Check(context.Context) error { return nil }

// Close implements [backend.Queue].
func (*Queue) Close() error { return nil }

// with runs fn on a service, under the lock.
func (q *Queue) with(name string, fn func(*service)) {
	q.mu.Lock()
	defer q.mu.Unlock()
	s := q.services[name]
	if s == nil {
		s = &service{
			account: backend.Account{Counts: map[string]int64{}},
			leased:  map[*backend.Bundle]struct{}{}, arrived: make(chan struct{}, 1), versions: map[string]int64{},
		}
		q.services[name] = s
	}
	fn(s)
}

// Put implements [backend.Queue].
func (q *Queue) Put(_ context.Context, bundles []*backend.Bundle) (rest []*backend.Bundle, err error) {
	for _, b := range bundles {
		q.with(b.Service, func(s *service) {
			if full := q.room(s).Admit(b.Replaces); full != nil {
				rest, err = append(rest, b), full
				return
			}
			stored := *b
			stored.Due, stored.Replaces = b.DueOr(time.Now()), false
			s.count(&stored, 1)
			s.enqueue(&stored)
		})
	}
	return rest, err
}

func (q *Queue) room(s *service) backend.Room {
	return backend.Room{Used: s.account.Bytes, Limit: q.maxBytes}
}

func (s *service) count(b *backend.Bundle, sign int64) {
	s.account.Tasks += sign * int64(b.Tasks)
	s.account.Bytes += sign * int64(len(b.Data))
}

func (s *service) enqueue(b *backend.Bundle) {
	i := len(s.waiting)
	for i > 0 && s.waiting[i-1].Due.After(b.Due) {
		i--
	}
	s.waiting = slices.Insert(s.waiting, i, b)
	syncx.Signal(s.arrived)
}

// Consume implements [backend.Queue].
func (q *Queue) Consume(ctx context.Context, name string, w backend.Window, handle backend.Handler) {
	var wg sync.WaitGroup
	defer wg.Wait()
	usage := backend.NewUsage(w)
	for ctx.Err() == nil {
		var b *backend.Bundle
		var arrived <-chan struct{}
		var due <-chan time.Time
		_, room := usage.Room()
		q.with(name, func(s *service) {
			arrived = s.arrived
			if !room || len(s.waiting) == 0 {
				return
			}
			if wait := time.Until(s.waiting[0].Due); wait > 0 {
				due = time.After(wait)
				return
			}
			b, s.waiting[0] = s.waiting[0], nil
			s.waiting = s.waiting[1:]
			s.leased[b] = struct{}{}
		})
		if b != nil {
			release := usage.Take(len(b.Data))
			wg.Go(func() {
				defer release()
				q.finish(b, handle(ctx, b))
			})
			continue
		}
		select {
		case <-arrived:
		case <-due:
		case <-usage.Freed:
		case <-ctx.Done():
		}
	}
}

func (q *Queue) finish(b *backend.Bundle, err error) {
	q.with(b.Service, func(s *service) {
		delete(s.leased, b)
		if err == nil {
			s.count(b, -1)
			return
		}
		if errors.Is(err, backend.ErrLater) {
			b.Due = time.Now().Add(backend.LaterDelay)
		}
		s.enqueue(b)
	})
}

// Drain removes and returns every bundle that is not leased.
func (q *Queue) Drain() (bundles []*backend.Bundle) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, s := range q.services {
		for _, b := range s.waiting {
			s.count(b, -1)
		}
		bundles, s.waiting = append(bundles, s.waiting...), nil
	}
	return bundles
}

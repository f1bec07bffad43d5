// Package memqueue is the queue of last resort: bounded, and gone with the process.
package memqueue

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// maxLetterBytes bounds the dead letters of each service.
const maxLetterBytes = 16 << 20

// Queue implements [backend.Queue] in memory.
type Queue struct {
	backend.Seal
	maxBytes int64

	arrivals syncx.Topics

	mu        sync.Mutex
	services  map[string]*service
	notes     map[string]note
	erasures  map[string]note
	histories map[string]*history
}

type service struct {
	account backend.Account
	waiting []*backend.Bundle // by due time, then by arrival
	leased  map[*backend.Bundle]struct{}
	log     []logEntry // by their oldest task
	logged  int        // the number of entries ever added

	letters     []backend.Letter // by ID
	letterBytes int
	versions    generations[version]
	claims      generations[claim]
	reserved    time.Time
}

// New returns an empty queue that holds maxBytes of each service.
func New(maxBytes int64) *Queue {
	return &Queue{maxBytes: maxBytes, services: map[string]*service{}, notes: map[string]note{}, erasures: map[string]note{}, histories: map[string]*history{}}
}

// Kind implements [backend.Queue].
func (*Queue) Kind() string { return "memory" }

// Check implements [backend.Queue].
func (*Queue) Check(context.Context) error { return nil }

// Maintain implements [backend.Queue].
func (*Queue) Maintain(context.Context) error { return nil }

// Problems implements [backend.Queue].
func (*Queue) Problems() []problem.Problem { return nil }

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
			leased:  map[*backend.Bundle]struct{}{},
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
			if b.Ordered {
				s.appendLog(&stored)
			} else {
				s.enqueue(&stored)
			}
		})
		q.arrivals.Publish(b.Service)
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
}

// Consume implements [backend.Queue].
func (q *Queue) Consume(ctx context.Context, name string, w backend.Window, handle backend.Handler) {
	var wg sync.WaitGroup
	defer wg.Wait()
	usage, arrived := backend.NewUsage(w), make(chan struct{}, 1)
	defer q.arrivals.Subscribe(name, arrived)()
	for ctx.Err() == nil {
		var b *backend.Bundle
		var due <-chan time.Time
		_, room := usage.Room()
		q.with(name, func(s *service) {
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
			release := usage.Take(b.Data)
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
	if err != nil {
		q.arrivals.Publish(b.Service)
	}
}

// Watch implements [backend.Queue].
func (q *Queue) Watch(ctx context.Context, name string, wake chan<- struct{}) {
	defer q.arrivals.Subscribe(name, wake)()
	syncx.Signal(wake)
	<-ctx.Done()
}

// Heads implements [backend.Queue].
func (q *Queue) Heads(_ context.Context, name string) (backend.Heads, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if s := q.services[name]; s != nil {
		return s.heads(), nil
	}
	return backend.Heads{}, nil
}

func (s *service) heads() (h backend.Heads) {
	for _, b := range s.waiting {
		h.Queue = syncx.Earliest(h.Queue, b.Oldest)
	}
	for b := range s.leased {
		h.Queue = syncx.Earliest(h.Queue, b.Oldest)
	}
	if len(s.log) > 0 {
		h.Log = s.log[0].Oldest
	}
	return h
}

// Purge implements [backend.Queue].
func (q *Queue) Purge(_ context.Context, name string, purged func(*backend.Bundle)) error {
	for _, b := range q.Take(func(b *backend.Bundle) bool { return b.Service == name }) {
		purged(b)
	}
	return nil
}

// Take removes and returns the bundles that match and are not leased.
func (q *Queue) Take(match func(*backend.Bundle) bool) (taken []*backend.Bundle) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, s := range q.services {
		take := func(b *backend.Bundle) bool {
			if !match(b) {
				return false
			}
			s.count(b, -1)
			taken = append(taken, b)
			return true
		}
		s.waiting = slices.DeleteFunc(s.waiting, take)
		s.log = slices.DeleteFunc(s.log, func(e logEntry) bool { return take(e.Bundle) })
	}
	return taken
}

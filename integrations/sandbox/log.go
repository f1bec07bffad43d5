package sandbox

import (
	"context"
	"fmt"
	"hash/maphash"
	"slices"
	"sync"
)

// Log holds the newest [Config.Keep] records of one kind, in order of arrival.
// A repeat is recorded again unless the vendor refuses it. A Log is safe for
// concurrent use; the maps and slices in its records are shared and read-only.
type Log[T any] struct {
	kind string
	keep int

	mu        sync.Mutex
	records   []T // up to twice keep, so that trimming is rare
	total     int
	observers []func(T)
	grown     chan struct{} // closed at the next record; nil if nobody waits
}

func newLog[T any](kind string, cfg *Config) *Log[T] {
	return &Log[T]{kind: kind, keep: cfg.Keep}
}

// All returns the records kept, oldest first.
func (l *Log[T]) All() []T {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.kept())
}

// Wait returns the records kept, oldest first, as soon as there are at least n.
// If ctx ends first, it returns those there are, and an error.
func (l *Log[T]) Wait(ctx context.Context, n int) ([]T, error) {
	if n > l.keep {
		return nil, fmt.Errorf("sandbox: cannot wait for %d records when Config.Keep is %d", n, l.keep)
	}
	for {
		l.mu.Lock()
		if len(l.kept()) >= n {
			defer l.mu.Unlock()
			return slices.Clone(l.kept()), nil
		}
		if l.grown == nil {
			l.grown = make(chan struct{})
		}
		grown := l.grown
		l.mu.Unlock()

		select {
		case <-grown:
		case <-ctx.Done():
			records := l.All()
			return records, fmt.Errorf("sandbox: %d of %d %s records arrived: %w", len(records), n, l.kind, ctx.Err())
		}
	}
}

// Drain returns the records kept, oldest first, and forgets them.
func (l *Log[T]) Drain() []T {
	l.mu.Lock()
	defer l.mu.Unlock()
	records := l.kept()
	l.records = nil
	return records
}

// Total returns how many records ever arrived, forgotten ones included.
func (l *Log[T]) Total() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.total
}

// Observe passes every later record to fn, however few the log keeps. fn runs
// before the request is answered, possibly on several goroutines at once.
func (l *Log[T]) Observe(fn func(T)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.observers = append(l.observers, fn)
}

func (l *Log[T]) kept() []T {
	return l.records[max(0, len(l.records)-l.keep):]
}

func (l *Log[T]) add(record T) {
	l.mu.Lock()
	if len(l.records)/2 >= l.keep {
		l.records = slices.Delete(l.records, 0, l.keep)
	}
	l.records = append(l.records, record)
	l.total++
	if l.grown != nil {
		close(l.grown)
		l.grown = nil
	}
	observers := l.observers
	l.mu.Unlock()

	for _, fn := range observers {
		fn(record)
	}
}

// idSetSize is how many ids an idSet is sure to remember.
const idSetSize = 1 << 20

var idSeed = maphash.MakeSeed()

// idSet remembers the newest ids by their hashes, in two generations. The zero
// value is empty. It is not safe for concurrent use.
type idSet struct {
	young, old map[uint64]bool
}

func (s *idSet) has(id string) bool {
	h := maphash.String(idSeed, id)
	if in, ok := s.young[h]; ok {
		return in
	}
	return s.old[h]
}

func (s *idSet) set(id string, in bool) {
	if s.young == nil || len(s.young) >= idSetSize {
		s.young, s.old = make(map[uint64]bool), s.young
	}
	s.young[maphash.String(idSeed, id)] = in
}

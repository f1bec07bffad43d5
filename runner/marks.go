package runner

import (
	"context"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
)

const (
	maxUnpublished = 100_000
	publishAtOnce  = 1000
	// uncheckedDelay is how long a queued task rests when its key cannot be checked.
	uncheckedDelay = 5 * time.Second
)

// stamps orders keyed tasks: by the clock between processes, strictly within one.
type stamps struct {
	last atomic.Int64
}

func (s *stamps) next(now time.Time) int64 {
	for {
		last := s.last.Load()
		if next := max(now.UnixMicro(), last+1); s.last.CompareAndSwap(last, next) {
			return next
		}
	}
}

// marks knows the stamp of the latest task under each of a service's keys. The
// store holds them for the fleet; those it has not yet taken wait here.
type marks struct {
	store   *tiers.Stack
	service string
	ttl     time.Duration // as long as a task can wait, also as a dead letter

	mu          sync.Mutex
	unpublished map[string]int64
}

// note records the keys of newly released tasks.
func (m *marks) note(tasks []*task) {
	for _, t := range tasks {
		for key := range t.EachKey {
			m.mu.Lock()
			if old, known := m.unpublished[key]; known || len(m.unpublished) < maxUnpublished {
				m.unpublished[key] = max(old, t.Stamp)
			}
			m.mu.Unlock()
		}
	}
}

// publish hands the waiting marks to the store, as far as it takes them.
func (m *marks) publish(ctx context.Context) {
	for {
		some := map[string]int64{}
		m.mu.Lock()
		for key, stamp := range m.unpublished {
			if some[key] = stamp; len(some) == publishAtOnce {
				break
			}
		}
		m.mu.Unlock()
		if len(some) == 0 {
			return
		}
		if _, ok := m.raise(ctx, some); !ok || len(some) < publishAtOnce {
			return
		}
	}
}

// raise returns the latest stamp under each of the given keys, and whether the
// store was heard. If not, the stamps are the latest that this process knows.
func (m *marks) raise(ctx context.Context, latest map[string]int64) (map[string]int64, bool) {
	m.mu.Lock()
	for key, stamp := range latest {
		latest[key] = max(stamp, m.unpublished[key])
	}
	m.mu.Unlock()
	stored, err := m.store.Advance(ctx, m.service, latest, m.ttl)
	if err != nil {
		return latest, false
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for key, stamp := range stored {
		if m.unpublished[key] <= stamp {
			delete(m.unpublished, key)
		}
	}
	maps.Copy(latest, stored)
	return latest, true
}

// withoutSuperseded sees off the tasks of a batch that are, or may be, outdated.
func (l *lane) withoutSuperseded(ctx context.Context, batch []*task) []*task {
	latest := map[string]int64{}
	for _, t := range batch {
		for key := range t.EachKey {
			latest[key] = max(latest[key], t.Stamp)
		}
	}
	latest, sure := l.marks.raise(ctx, latest)

	outdated, batch := partition(batch, func(t *task) bool { return t.Stamp < latest[t.OwnKey()] })
	l.runner.finish(outdated, FateDropped, reasonSuperseded)

	// A fresh task is as current as this process can know. A queued one is not.
	now := time.Now()
	unchecked, batch := partition(batch, func(t *task) bool { return !sure && t.hold != nil && t.Has(bundle.Replaceable) })
	for _, t := range unchecked {
		t.due = now.Add(uncheckedDelay)
	}
	l.runner.outbox.add(unchecked)

	// Asking the store took time.
	late, batch := partition(batch, func(t *task) bool { return t.hold == nil && now.After(t.until) })
	l.postpone(late, reasonBudget)
	return batch
}

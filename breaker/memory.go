package breaker

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"sync"
	"time"
)

// MemoryStore is a [Store] within one process. As a breaker's [Settings.Store]
// it keeps that breaker local; given to several registries, it lets a test
// simulate a fleet. It is never polled, and follows each registry's own clock.
type MemoryStore struct {
	mu       sync.Mutex
	records  map[string]memoryRecord
	watchers []*func(names ...string) // replaced, never modified
}

type memoryRecord struct {
	data    []byte
	expires time.Time
}

func (r memoryRecord) expired() bool { return !r.expires.IsZero() && !time.Now().Before(r.expires) }

// NewMemoryStore returns an empty store.
func NewMemoryStore() *MemoryStore { return &MemoryStore{} }

// Load implements [Store].
func (m *MemoryStore) Load(_ context.Context, names []string) (map[string][]byte, time.Time, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	data := make(map[string][]byte, len(names))
	for _, name := range names {
		if held := m.get(name); held != nil {
			data[name] = bytes.Clone(held)
		}
	}
	return data, time.Time{}, nil
}

// Swap implements [Store].
func (m *MemoryStore) Swap(_ context.Context, old []byte, next Record) (bool, error) {
	record := memoryRecord{data: bytes.Clone(next.Data)}
	if next.TTL > 0 {
		record.expires = time.Now().Add(next.TTL)
	}

	m.mu.Lock()
	swapped, watchers := bytes.Equal(m.get(next.Name), old), m.watchers
	if swapped {
		if m.records == nil {
			m.records = make(map[string]memoryRecord)
		}
		m.records[next.Name] = record
	}
	m.mu.Unlock()

	if swapped {
		for _, changed := range watchers {
			(*changed)(next.Name)
		}
	}
	return swapped, nil
}

// Names implements [Store].
func (m *MemoryStore) Names(context.Context) ([]string, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Keys(m.records)), nil
}

// Watch implements [Watcher].
func (m *MemoryStore) Watch(ctx context.Context, changed func(names ...string)) error {
	m.mu.Lock()
	m.watchers = append(slices.Clip(m.watchers), &changed)
	m.mu.Unlock()

	changed()
	<-ctx.Done()

	m.mu.Lock()
	defer m.mu.Unlock()
	m.watchers = slices.DeleteFunc(slices.Clone(m.watchers), func(w *func(...string)) bool { return w == &changed })
	return ctx.Err()
}

func (m *MemoryStore) get(name string) []byte {
	if m.records[name].expired() {
		delete(m.records, name)
	}
	return m.records[name].data
}

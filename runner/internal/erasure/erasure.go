// Package erasure remembers the shoppers who were forgotten, so that no process sends or
// stores a task of theirs that it already held.
//
// Each erasure is a record in the store, with digests of the shopper's identifiers. After
// adding one, a process changes a note that every process reads with the fleet's. So the
// records are read only when they have changed, and never if there are none.
package erasure

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

const (
	// maxIdentifiers bounds one erasure.
	maxIdentifiers = 100
	// maxRecords bounds the erasures that have not expired.
	maxRecords = 20_000
)

// Store keeps the records and the note. Its methods are those of backend.Fleet.
type Store interface {
	Erasures(ctx context.Context, id string, record []byte, ttl time.Duration) (map[string][]byte, error)
	Announce(ctx context.Context, process string, note []byte, ttl time.Duration) (map[string][]byte, error)
}

// record is the stored form of an erasure.
type record struct {
	At      int64    `json:"at"` // Unix milliseconds
	Digests [][]byte `json:"digests"`
}

// Set holds digests, each with the time up to which its tasks are forgotten. It does not change.
type Set struct {
	note   string
	until  map[string]int64
	latest int64
	calls  atomic.Int64 // under way, and checked against this set
}

// NewSet returns the set of one erasure, at a time in Unix milliseconds.
func NewSet(digests []string, at int64) *Set {
	s := &Set{until: map[string]int64{}}
	for _, digest := range digests {
		s.add(digest, at)
	}
	return s
}

func (s *Set) add(digest string, at int64) {
	s.until[digest], s.latest = max(s.until[digest], at), max(s.latest, at)
}

// Has reports whether a task that is about whom, and was deferred at a time, is forgotten.
func (s *Set) Has(whom Shopper, deferred int64) bool {
	return slices.ContainsFunc(whom.named(), func(digest string) bool {
		until, found := s.until[digest]
		return found && deferred <= until
	})
}

// Split returns the forgotten tasks and the rest. It reads only the payloads that are older
// than the last erasure. about may be nil.
func (s *Set) Split(tasks []*model.Task, about func(payload []byte) Shopper) (forgotten, rest []*model.Task) {
	if s.latest == 0 || about == nil {
		return nil, tasks
	}
	return model.Partition(tasks, func(t *model.Task) bool {
		deferred := t.Since
		if t.Stamp != 0 { // Since starts anew when a task is due, or is retried by hand.
			deferred = t.Stamp / 1000
		}
		return deferred <= s.latest && s.Has(about(t.Payload), deferred)
	})
}

// Release ends what [Known.Hold] began.
func (s *Set) Release() { s.calls.Add(-1) }

// Known is what one process knows of the fleet's erasures. It is safe for concurrent use.
type Known struct {
	store    Store
	current  atomic.Pointer[Set]
	updating chan struct{} // a semaphore

	mu      sync.Mutex
	retired []*Set // oldest first; calls may still hold them
}

// New returns a Known that knows of no erasure.
func New(store Store) *Known {
	k := &Known{store: store, updating: make(chan struct{}, 1)}
	k.current.Store(&Set{})
	return k
}

// Current returns the erasures as last read.
func (k *Known) Current() *Set { return k.current.Load() }

// Hold is Current for a call. Until the set is released, the process confirms no later erasure.
func (k *Known) Hold() *Set {
	for {
		s := k.Current()
		if s.calls.Add(1); s == k.Current() {
			return s
		}
		s.Release()
	}
}

// Confirmed returns the text of the last note whose erasures no call of this process can violate.
func (k *Known) Confirmed() string {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.dropIdle(); len(k.retired) > 0 {
		return k.retired[0].note
	}
	return k.Current().note
}

func (k *Known) dropIdle() {
	k.retired = slices.DeleteFunc(k.retired, func(s *Set) bool { return s.calls.Load() == 0 })
}

// Update reads the records if the note's text has changed, and reports whether it did.
func (k *Known) Update(ctx context.Context, note string) bool {
	select {
	case k.updating <- struct{}{}:
		defer func() { <-k.updating }()
	case <-ctx.Done():
		return false
	}
	if note == k.Current().note {
		return false
	}
	records, err := k.store.Erasures(ctx, "", nil, 0)
	if err != nil {
		return false // The note still differs at the next call.
	}
	s := &Set{note: note, until: map[string]int64{}}
	for _, data := range records {
		var r record
		_ = json.Unmarshal(data, &r) // A damaged record must not hide the others.
		for _, digest := range r.Digests {
			s.add(string(digest), r.At)
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.retired = append(k.retired, k.current.Swap(s))
	k.dropIdle()
	return true
}

// Add stores an erasure for ttl, and tells the fleet.
func (k *Known) Add(ctx context.Context, digests []string, at int64, ttl time.Duration) error {
	r, id := record{At: at}, model.NewID()
	for _, digest := range slices.Compact(slices.Sorted(slices.Values(digests))) {
		r.Digests = append(r.Digests, []byte(digest))
	}
	data, _ := json.Marshal(r) // It cannot fail for this type.
	records, err := k.store.Erasures(ctx, id, data, ttl)
	if len(records) > maxRecords {
		_, _ = k.store.Erasures(ctx, id, nil, 0) // It also expires.
		return fmt.Errorf("%w: the store remembers at most %d erasures at a time", model.ErrLimit, maxRecords)
	}
	if err == nil {
		_, err = k.store.Announce(ctx, backend.ErasuresNote, []byte(id), ttl)
	}
	if err != nil {
		return fmt.Errorf("store the erasure: %w", err)
	}
	return nil
}

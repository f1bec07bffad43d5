// Package journal keeps small records for the operator in the queue's store, where
// the whole fleet reads them.
package journal

import (
	"context"
	"encoding/json"
	"time"
)

// Store is a runner's queue.
type Store interface {
	// AppendHistory adds a block to the named list, unless the store is low on room.
	AppendHistory(ctx context.Context, name string, block []byte, keep time.Duration) error
	// ScanHistory visits each block that has not expired, at least once and in any order.
	ScanHistory(ctx context.Context, name string, visit func(block []byte)) error
	// Hold gives a free key to owner for ttl, or renews owner's hold, and returns who has the key.
	// While the queue is unavailable it uses a fallback on this machine, and fleetWide is false.
	Hold(ctx context.Context, key, owner string, ttl time.Duration) (holder string, fleetWide bool)
	// Free ends owner's hold on a key.
	Free(ctx context.Context, key, owner string)
}

// Journal is one process's access to the records. It is safe for concurrent use.
type Journal struct {
	Store
	matches matchCounts
}

// Handle lets the type that embeds it give a journal to this module's packages, and to no others.
type Handle struct{ kept *Journal }

// Handle returns a handle on j.
func (j *Journal) Handle() Handle { return Handle{j} }

func (h Handle) journal() *Journal { return h.kept }

// Of returns the journal of a runner.
func Of(runner interface{ journal() *Journal }) *Journal { return runner.journal() }

// A List names records of one type, whose JSON is a stored format.
type List[T any] struct {
	Name string
	Keep time.Duration
}

// Append adds a record. A store that is low on room drops it.
func (l List[T]) Append(ctx context.Context, s Store, record T) error {
	block, err := json.Marshal(record)
	if err != nil {
		return err
	}
	return s.AppendHistory(ctx, l.Name, block, l.Keep)
}

// Read returns the records in any order, equal ones once. It leaves out what it cannot decode.
func (l List[T]) Read(ctx context.Context, s Store) (records []T, _ error) {
	seen := map[string]bool{}
	err := s.ScanHistory(ctx, l.Name, func(block []byte) {
		var record T
		if !seen[string(block)] && json.Unmarshal(block, &record) == nil {
			seen[string(block)], records = true, append(records, record)
		}
	})
	return records, err
}

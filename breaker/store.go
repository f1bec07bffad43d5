package breaker

import (
	"context"
	"time"
)

// Store keeps records that processes share. It knows none of the rules: it
// loads, and compares and swaps. Package storetest checks an implementation.
//
// A Store must be safe for concurrent use and comparable, as a pointer is.
// Names are distinct whenever their bytes differ. There is a record for each
// breaker that has state, and one with the empty name for the history.
// If it is a [fmt.Stringer], errors and the log name it so.
type Store interface {
	// Load returns the Data of each named record that exists and has not
	// expired, and the time on the store's clock. A store with no clock of its
	// own returns the zero time, and each process then uses its own.
	Load(ctx context.Context, names []string) (data map[string][]byte, now time.Time, err error)

	// Swap writes next, in one atomic step, if the record of that name holds
	// exactly old, or if old is nil and there is no such record. It reports
	// whether it wrote.
	Swap(ctx context.Context, old []byte, next Record) (swapped bool, err error)

	// Names lists the records, in any order. It may include expired ones.
	Names(ctx context.Context) ([]string, error)
}

// Watcher is implemented by a [Store] that can announce changes, so that they
// spread at once rather than at the next poll.
type Watcher interface {
	// Watch calls changed with the name of each record that anyone writes,
	// until ctx ends or the watch breaks. It first calls changed with no names,
	// once it is listening. changed does not block.
	Watch(ctx context.Context, changed func(names ...string)) error
}

// Record is what a [Store] is asked to write. Only Name, Data and TTL must be
// kept. The other fields repeat parts of Data, for stores that show them to people.
type Record struct {
	// Name is at most 100 characters of UTF-8 with no NUL.
	Name string
	// Data is a JSON object, to be returned byte for byte.
	Data []byte
	// TTL is how long to keep the record. Zero means no expiry.
	TTL time.Duration

	// State is the breaker's state. It is empty for the history.
	State State
	// Failures is the breaker's count of failures.
	Failures int
	// OpenedAt is when the breaker opened, or zero while it is closed.
	OpenedAt time.Time
	// ProbeUntil is when the probe lease ends, or zero if nobody holds it.
	ProbeUntil time.Time
	// UpdatedAt is the time of this write, on the store's clock.
	UpdatedAt time.Time
}

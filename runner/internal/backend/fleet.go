package backend

import (
	"context"
	"time"
)

// MaxHistoryBytes bounds each history.
const MaxHistoryBytes = 32 << 20

// ErasuresNote names the note whose text changes with each erasure. That text is no
// JSON object, so no release takes the note for a process's.
const ErasuresNote = "erasures"

// Fleet stores what the processes tell each other and the operator.
type Fleet interface {
	// Announce stores a process's note for ttl, and returns the notes of all
	// processes. An empty note removes the process's own.
	Announce(ctx context.Context, process string, note []byte, ttl time.Duration) (map[string][]byte, error)
	// Erasures is Announce for the records of forgotten shoppers, which are kept apart from the notes.
	Erasures(ctx context.Context, id string, record []byte, ttl time.Duration) (map[string][]byte, error)
	// AppendHistory adds a block to the named history. It removes the oldest blocks
	// past keep or [MaxHistoryBytes]. A store that is low on room takes no block.
	AppendHistory(ctx context.Context, name string, block []byte, keep time.Duration) error
	// ScanHistory calls visit with each block that has not expired, at least once.
	ScanHistory(ctx context.Context, name string, visit func(block []byte)) error
}

package backend

import (
	"context"
	"time"
)

// MaxHistoryBytes bounds each history.
const MaxHistoryBytes = 32 << 20

// Fleet stores what the processes tell each other and the operator.
type Fleet interface {
	// Announce stores a process's note for ttl, and returns the notes of all
	// processes. An empty note removes the process's own.
	Announce(ctx context.Context, process string, note []byte, ttl time.Duration) (map[string][]byte, error)
	// AppendHistory adds a block to the named history. It removes the oldest blocks
	// past keep or [MaxHistoryBytes]. A store that is low on room takes no block.
	AppendHistory(ctx context.Context, name string, block []byte, keep time.Duration) error
	// ScanHistory calls visit with each block that has not expired, at least once.
	ScanHistory(ctx context.Context, name string, visit func(block []byte)) error
}

package backend

import "context"

// Scanner lets a service's bundles be read and changed where they wait.
type Scanner interface {
	// Scan passes each of the service's bundles to visit, outside any lock, until that fails.
	// It includes the leased and scheduled ones and the [Log]'s, which are marked Ordered.
	// It misses no bundle that stays in the queue, and holds [PurgeAtOnce] in memory.
	Scan(ctx context.Context, service string, visit func(*Bundle, Replace) error) error
}

// Replace puts the data, tasks and age of another bundle in the place of a visited one, in one
// step, or deletes that if with is nil. The due time stays. It reports false if the
// bundle is leased, or has changed or gone. The log has no leases, so pause its reader first.
type Replace func(with *Bundle) (bool, error)

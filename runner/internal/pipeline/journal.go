package pipeline

import (
	"context"
	"time"

	"github.com/postlude-dev/postlude/internal/journal"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
)

// Journal returns the fleet's records for the operator.
func (p *Process) Journal() *journal.Journal { return &p.journal }

// journalStore implements [journal.Store].
type journalStore struct{ *tiers.Stack }

func (s journalStore) Hold(ctx context.Context, key, owner string, ttl time.Duration) (holder string, fleetWide bool) {
	owners, err := s.Claim(ctx, Functions, journalClaim(key, owner, ttl))
	if err != nil {
		return "", false
	}
	return owners[0], s.TopAvailable()
}

func (s journalStore) Free(ctx context.Context, key, owner string) {
	_ = s.Release(ctx, Functions, journalClaim(key, owner, 0)) // It also expires.
}

// journalClaim has no window, so that a store that is out of room still takes it.
func journalClaim(key, owner string, ttl time.Duration) []backend.Claim {
	return []backend.Claim{{Key: model.Digest("journal " + key), Owner: owner, TTL: ttl}}
}

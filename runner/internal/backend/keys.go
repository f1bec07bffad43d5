package backend

import (
	"context"
	"time"
)

// Keys stores the small values by which the processes agree on a service's tasks.
type Keys interface {
	// Advance sets each key's version to the given one, unless a later one is stored,
	// and returns the versions after the change. It keeps the keys for at least ttl.
	// A store that is out of room adds no key, and returns the versions with [ErrFull].
	Advance(ctx context.Context, service string, versions map[string]int64, ttl time.Duration) (map[string]int64, error)
	// Forget deletes those of the keys' versions that would expire within the given time.
	Forget(ctx context.Context, service string, keys []string, expiringWithin time.Duration) error

	// Claim tries each claim in turn, and returns for each the owner that prevails.
	// A store that is out of room grants a free key with a Window, but does not store it.
	Claim(ctx context.Context, service string, claims []Claim) (owners []string, err error)
	// Release frees each key that still belongs to the claim's owner.
	Release(ctx context.Context, service string, claims []Claim) error

	// Reserve books the next free stretch of the service's time, of the given length.
	// It returns how long from now the stretch begins. A negative length gives time back.
	Reserve(ctx context.Context, service string, length time.Duration) (time.Duration, error)
}

// Claim asks for a key on behalf of an owner.
type Claim struct {
	Key, Owner string
	// TTL is how long the claim lasts. The owner renews it by claiming again.
	TTL time.Duration
	// At and Window limit conflicts to claims that are less than Window apart, in
	// Unix milliseconds. With a zero Window any two owners conflict.
	At, Window int64
}

// Override is the Window of a claim that conflicts with none, and so replaces any that is not later.
const Override = -1

// Against settles c against the stored claim on its key. It returns the owner that
// prevails, and whether c replaces what is stored.
func (c Claim) Against(stored Claim) (owner string, replaces bool) {
	apart := c.At - stored.At
	if stored.Owner != c.Owner && (c.Window == 0 || max(apart, -apart) < c.Window) {
		return stored.Owner, false
	}
	return c.Owner, apart >= 0
}

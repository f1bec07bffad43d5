package memqueue

import (
	"context"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// maxKeys bounds a service's versions, and its claims, to twice this number.
const maxKeys = 100_000

// generations is a map that forgets its oldest keys: when the newer half is full,
// it replaces the older.
type generations[V any] struct {
	newer, older map[string]V
}

func (g *generations[V]) get(key string) V {
	if v, ok := g.newer[key]; ok {
		return v
	}
	return g.older[key]
}

func (g *generations[V]) set(key string, v V) {
	if g.newer == nil || len(g.newer) >= maxKeys {
		g.older, g.newer = g.newer, map[string]V{}
	}
	g.newer[key] = v
}

func (g *generations[V]) delete(key string) {
	delete(g.newer, key)
	delete(g.older, key)
}

type version struct {
	n       int64
	expires time.Time
}

type claim struct {
	backend.Claim
	expires time.Time
}

// Advance implements [backend.Queue].
func (q *Queue) Advance(_ context.Context, name string, versions map[string]int64, ttl time.Duration) (map[string]int64, error) {
	latest, expires := make(map[string]int64, len(versions)), time.Now().Add(ttl)
	q.with(name, func(s *service) {
		for key, n := range versions {
			v := s.versions.get(key)
			if v.n = max(v.n, n); expires.After(v.expires) {
				v.expires = expires
			}
			s.versions.set(key, v)
			latest[key] = v.n
		}
	})
	return latest, nil
}

// Forget implements [backend.Queue].
func (q *Queue) Forget(_ context.Context, name string, keys []string, expiringWithin time.Duration) error {
	q.with(name, func(s *service) {
		for _, key := range keys {
			if time.Until(s.versions.get(key).expires) <= expiringWithin {
				s.versions.delete(key)
			}
		}
	})
	return nil
}

// Claim implements [backend.Queue].
func (q *Queue) Claim(_ context.Context, name string, claims []backend.Claim) ([]string, error) {
	owners, now := make([]string, len(claims)), time.Now()
	q.with(name, func(s *service) {
		for i, c := range claims {
			owner, replaces := c.Owner, true
			if stored := s.claims.get(c.Key); now.Before(stored.expires) {
				owner, replaces = c.Against(stored.Claim)
			}
			if owners[i] = owner; replaces {
				s.claims.set(c.Key, claim{c, now.Add(c.TTL)})
			}
		}
	})
	return owners, nil
}

// Release implements [backend.Queue].
func (q *Queue) Release(_ context.Context, name string, claims []backend.Claim) error {
	q.with(name, func(s *service) {
		for _, c := range claims {
			if s.claims.get(c.Key).Owner == c.Owner {
				s.claims.delete(c.Key)
			}
		}
	})
	return nil
}

// Reserve implements [backend.Queue].
func (q *Queue) Reserve(_ context.Context, name string, length time.Duration) (wait time.Duration, _ error) {
	q.with(name, func(s *service) {
		wait = max(time.Until(s.reserved), 0)
		s.reserved = time.Now().Add(wait + length)
	})
	return wait, nil
}

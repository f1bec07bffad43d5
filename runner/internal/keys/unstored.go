package keys

import (
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// Unstored is what a process knows of a service's keys and the shared store does not. It is a stored format.
type Unstored struct {
	Versions []Version `json:"versions,omitempty"`
	Releases []Release `json:"releases,omitempty"`
}

// Version is a key's latest version.
type Version struct {
	Key     []byte `json:"key"`
	Version int64  `json:"version"`
	// PinnedFor is how much longer than usual it must be kept.
	PinnedFor time.Duration `json:"pinnedFor,omitempty"`
}

// Release is a unique key that its owner has freed.
type Release struct {
	Key   []byte `json:"key"`
	Owner string `json:"owner"`
}

// Empty reports whether the store has everything.
func (u Unstored) Empty() bool { return len(u.Versions)+len(u.Releases) == 0 }

// Unstored returns what the last Flush could not store.
func (k *Keys) Unstored() (u Unstored) {
	v, c := &k.versions, &k.claims
	v.mu.Lock()
	for key, version := range v.unpublished {
		u.Versions = append(u.Versions, Version{Key: []byte(key), Version: version})
	}
	for key, version := range v.pinned {
		u.Versions = append(u.Versions, Version{[]byte(key), version, v.pinFor})
	}
	v.mu.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, claim := range c.postponed {
		u.Releases = append(u.Releases, Release{[]byte(claim.Key), claim.Owner})
	}
	return u
}

// Restore takes over what a process that has stopped could not store.
func (k *Keys) Restore(u Unstored) {
	v, c := &k.versions, &k.claims
	v.mu.Lock()
	for _, r := range u.Versions {
		if note(v.unpublished, string(r.Key), r.Version); r.PinnedFor > 0 {
			note(v.pinned, string(r.Key), r.Version)
			v.pinFor = max(v.pinFor, r.PinnedFor)
		}
	}
	v.mu.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range u.Releases {
		c.postponed = appendBounded(c.postponed, backend.Claim{Key: string(r.Key), Owner: r.Owner})
	}
}

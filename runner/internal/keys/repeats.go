package keys

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// A caller that is told to try again repeats tasks that may already be stored. This file
// recognises them: by their ids after a write that succeeded in part, or by the caller's key.

const (
	// RepeatWindow is how long a caller that was refused may take to try again.
	RepeatWindow = time.Hour

	// onceFor is how long the key of a stored batch is remembered.
	onceFor = 24 * time.Hour
	// onceHeldFor is how long a process that is killed during the write keeps that key from others.
	onceHeldFor = 30 * time.Second
	// A repeat waits oncePolls times oncePoll for a write that is under way.
	oncePoll  = 50 * time.Millisecond
	oncePolls = 20
	onceOwner = "stored"
	// finishPolls times oncePoll outlasts the second for which one timeout makes a store unavailable.
	finishPolls = 100
)

// idKey returns the unique key of the n-th task with an id. One event can make several.
func idKey(id string, n int) string { return model.Digest("id " + strconv.Itoa(n) + " " + id) }

// MakeRecognisable makes each task that has an id of the caller's, and no unique key, unique by that id.
// It returns the tasks for [Keys.Reserve] and [Keys.Repeats]: those, and the unique ones that
// supersede others and cannot be superseded.
func MakeRecognisable(tasks []*model.Task, clock *Clock) []*model.Task {
	var byID, byKey []*model.Task
	for _, t := range tasks {
		switch {
		case isUnique(t) && t.Keys != "" && !t.Has(bundle.Replaceable):
			byKey = append(byKey, t)
		case !isUnique(t) && t.Has(bundle.Named):
			n := 0
			for n < len(byID) && byID[len(byID)-1-n].ID == t.ID {
				n++
			}
			e := t.Extend()
			e.UniqueKey, e.UniqueFor = idKey(t.ID, n), RepeatWindow.Milliseconds()
			if t.Stamp == 0 {
				t.Stamp = clock.Next(time.Now())
			}
			byID = append(byID, t)
		}
	}
	return append(byID, byKey...)
}

// Reserve claims the unique keys of tasks that are already queued, so that their repeats are duplicates.
func (k *Keys) Reserve(ctx context.Context, tasks []*model.Task) {
	k.claims.try(ctx, tasks, 0)
}

// Repeats returns those of the unique tasks that would supersede others, although their
// key is already claimed. Stored, such a repeat would supersede its own first copy, or later tasks.
func (k *Keys) Repeats(ctx context.Context, tasks []*model.Task) []*model.Task {
	keyed, _ := model.Partition(tasks, func(t *model.Task) bool { return t.Keys != "" })
	if len(keyed) > 0 {
		k.claims.flush(ctx)
	}
	return k.claims.try(ctx, keyed, time.Millisecond) // It only asks.
}

// try claims the keys of unique tasks, for ttl unless that is zero. It returns the
// duplicates. If no store answers there are none, and at worst a repeat is sent.
func (c *claims) try(ctx context.Context, tasks []*model.Task, ttl time.Duration) (duplicates []*model.Task) {
	for some := range slices.Chunk(tasks, atOnce) {
		asked := make([]backend.Claim, len(some))
		for i, t := range some {
			if asked[i] = c.own(t); ttl > 0 {
				asked[i].TTL = ttl
			}
		}
		owners, err := c.store.Claim(ctx, c.service.Name, asked)
		for i := 0; err == nil && i < len(some); i++ {
			if owners[i] != asked[i].Owner && !isProvisional(owners[i]) {
				duplicates = append(duplicates, some[i])
			}
		}
	}
	return duplicates
}

// finish runs op, which ends a provisional claim. If that claim is in the top store, finish repeats op
// for some seconds until it gets there too. A process that was frozen needs this: its operations
// have timed out, so it takes a healthy store for unavailable for a moment.
func (c *claims) finish(ctx context.Context, inTop bool, op func()) {
	for range finishPolls { // Not a deadline, which a freeze during op would use up.
		reached := c.store.TopAvailable()
		op()
		if !inTop || reached && c.store.TopAvailable() || ctx.Err() != nil {
			return
		}
		syncx.Sleep(ctx, oncePoll)
	}
}

// Once calls write unless a write under the same key has succeeded in the last day.
// It returns the note of the write that did. It fails if another is under way and does not end within a second.
func (k *Keys) Once(ctx context.Context, key string, write func() (note string, stored bool)) (note string, _ error) {
	c := &k.claims
	// Every attempt has the same At, so any window makes them conflict. A store that is short
	// of room adds no claim that has one.
	attempt := []backend.Claim{provisional(backend.Claim{Key: model.Digest("once " + key), Window: 1}, onceHeldFor)}
	for range oncePolls {
		inTop := c.store.TopAvailable()
		owners, err := c.store.Claim(ctx, c.service.Name, attempt)
		if err == nil && owners[0] != attempt[0].Owner {
			if note, stored := strings.CutPrefix(owners[0], onceOwner); stored {
				return note, nil
			}
			syncx.Sleep(ctx, oncePoll)
			continue
		}
		note, stored := write()
		c.finish(ctx, inTop, func() {
			if stored {
				_, _ = c.store.Claim(ctx, c.service.Name, []backend.Claim{{Key: attempt[0].Key, Owner: onceOwner + note, Window: backend.Override, TTL: onceFor}})
			} else {
				_ = c.store.Release(ctx, c.service.Name, attempt) // It also expires.
			}
		})
		return note, nil
	}
	return "", fmt.Errorf("%w: an earlier write with the same key has not finished", model.ErrUnavailable)
}

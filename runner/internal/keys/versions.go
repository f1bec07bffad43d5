package keys

import (
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/retry"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

const (
	// maxKeys bounds each of the sets of keys in memory.
	maxKeys = 100_000
	// uncheckedDelay is how long a leased task waits when its key cannot be checked.
	uncheckedDelay = 5 * time.Second
	// writeTime is how long after its budget a fresh task may still be on its way to the queue.
	writeTime = 5 * time.Second
)

// versions drops a task when a later one was deferred under its key. Each keyed task
// has a version, and the store keeps each key's latest version for the whole fleet.
//
// A version is needed only while an older task with its key may be sent. So the
// store keeps it for the maximum age, and longer if it is pinned for a scheduled
// task or a dead letter. forget deletes it sooner when no older task waits.
type versions struct {
	service *model.Service
	store   Store

	mu          sync.Mutex
	unpublished map[string]int64 // not yet in the store
	pinned      map[string]int64 // likewise, and to be kept for pinFor more
	pinFor      time.Duration
	ended       map[string]time.Time // when a task with the key last ended here
}

func note(versions map[string]int64, key string, version int64) {
	if old, known := versions[key]; known || len(versions) < maxKeys {
		versions[key] = max(old, version)
	}
}

// deferred records the versions of new tasks in memory.
func (v *versions) deferred(tasks []*model.Task) {
	for i, t := range tasks {
		for key := range t.EachKey {
			v.mu.Lock()
			note(v.unpublished, key, t.Stamp)
			v.mu.Unlock()
		}
		if t.Scheduled() {
			v.pin(tasks[i:i+1], time.Until(t.Due))
		}
	}
}

// pin has the versions that could supersede the tasks kept for d longer than usual.
func (v *versions) pin(tasks []*model.Task, d time.Duration) {
	for _, t := range tasks {
		if key := t.OwnKey(); key != "" {
			v.mu.Lock()
			note(v.pinned, key, t.Stamp)
			v.pinFor = max(v.pinFor, d)
			v.mu.Unlock()
		}
	}
}

// publish writes the noted versions to the store, and reports whether it took all.
// What it refuses waits for the next call.
func (v *versions) publish(ctx context.Context) bool {
	return v.publishAll(ctx, v.pinned, true) && v.publishAll(ctx, v.unpublished, false)
}

func (v *versions) publishAll(ctx context.Context, from map[string]int64, pinned bool) bool {
	for {
		some, ttl := v.some(from, pinned)
		if len(some) == 0 {
			return true
		}
		if _, err := v.store.Advance(ctx, v.service.Name, some, ttl); err != nil {
			return false
		}
		if v.published(from, some); len(some) < atOnce {
			return true
		}
	}
}

// some returns the versions for one request, and how long to keep them.
func (v *versions) some(from map[string]int64, pinned bool) (some map[string]int64, ttl time.Duration) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if len(v.pinned) == 0 {
		v.pinFor = 0
	}
	if len(from) == 0 {
		return nil, 0
	}
	some, ttl = map[string]int64{}, v.service.MaxAge
	for key, version := range from {
		if some[key] = version; len(some) == atOnce {
			break
		}
	}
	if pinned {
		ttl += v.pinFor
	}
	return some, ttl
}

func (v *versions) published(from, stored map[string]int64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for key, version := range stored {
		if from[key] <= version {
			delete(from, key)
		}
		if _, ended := v.ended[key]; ended { // This write renewed the TTL, so restart the wait before deleting.
			v.ended[key] = time.Now()
		}
	}
}

// end records that tasks have ended, so that their keys' versions may be forgotten.
func (v *versions) end(tasks []*model.Task) {
	for _, t := range tasks {
		for key := range t.EachKey {
			v.mu.Lock()
			if len(v.ended) < maxKeys {
				v.ended[key] = time.Now()
			}
			v.mu.Unlock()
		}
	}
}

// forget deletes the versions of ended tasks that were written before any task that still waits.
func (v *versions) forget(ctx context.Context) {
	cutoff := time.Now().Add(-v.service.Budget - writeTime)
	if len(v.endedBefore(cutoff)) == 0 {
		return
	}
	oldest, err := v.store.Oldest(ctx, v.service.Name)
	if !oldest.IsZero() {
		// The oldest task's own key may have been written at that very time, and the store acts a little later.
		cutoff = syncx.Earliest(cutoff, oldest.Add(-writeTime))
	}
	for keys := v.endedBefore(cutoff); err == nil && len(keys) > 0; keys = v.endedBefore(cutoff) {
		err = v.store.Forget(ctx, v.service.Name, keys, v.service.MaxAge-time.Since(cutoff))
		v.mu.Lock()
		for _, key := range keys {
			if delete(v.ended, key); v.unpublished[key] < cutoff.UnixMicro() {
				delete(v.unpublished, key)
			}
		}
		v.mu.Unlock()
	}
}

func (v *versions) endedBefore(cutoff time.Time) (keys []string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for key, at := range v.ended {
		if at.Before(cutoff) {
			if keys = append(keys, key); len(keys) == atOnce {
				break
			}
		}
	}
	return keys
}

// advance sets each key of latest to its latest version. If the store cannot be
// asked, that is the latest version that this process knows.
func (v *versions) advance(ctx context.Context, latest map[string]int64) error {
	v.mu.Lock()
	for key, version := range latest {
		latest[key] = max(version, v.unpublished[key])
	}
	v.mu.Unlock()
	stored, err := v.store.Advance(ctx, v.service.Name, latest, v.service.MaxAge)
	switch {
	case err == nil:
		v.published(v.unpublished, stored)
	case !errors.Is(err, backend.ErrFull):
		return err
	}
	maps.Copy(latest, stored)
	return nil
}

// check returns the tasks of a batch that may be sent, and adds the others to the
// plan. It asks the store only if a task has a key.
func (v *versions) check(ctx context.Context, plan *retry.Plan, batch []*model.Task) (current []*model.Task) {
	var latest map[string]int64
	for _, t := range batch {
		for key := range t.EachKey {
			if latest == nil {
				latest = map[string]int64{}
			}
			latest[key] = max(latest[key], t.Stamp)
		}
	}
	if latest == nil {
		return batch
	}
	err := v.advance(ctx, latest)
	now := time.Now()
	for _, t := range batch {
		switch {
		case t.Stamp < latest[t.OwnKey()] && isCancel(latest[t.OwnKey()]):
			plan.Drop(model.ReasonCancelled, t)
		case t.Stamp < latest[t.OwnKey()]:
			plan.Drop(model.ReasonSuperseded, t)
		case err != nil && t.Leased() && t.Has(bundle.Replaceable):
			// Another process may have superseded it while it was queued. A fresh
			// task is too new for that to be likely.
			t.Due = now.Add(uncheckedDelay)
			plan.Store = append(plan.Store, t)
		default:
			current = append(current, t)
		}
	}
	return current
}

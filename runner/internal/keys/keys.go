// Package keys decides, just before a call, which tasks their keys rule out: those
// that a later task has superseded, those that were cancelled, and duplicates. What the
// processes must agree on is in the queue's store.
package keys

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/retry"
)

const (
	// CheckTime bounds all that [Keys.Check] asks of the store.
	CheckTime = 3 * time.Second
	// atOnce bounds the keys in one request to the store.
	atOnce = 1000
)

// Store keeps versions and claims. Its first four methods are those of [backend.Keys].
type Store interface {
	Advance(ctx context.Context, service string, versions map[string]int64, ttl time.Duration) (map[string]int64, error)
	Forget(ctx context.Context, service string, keys []string, expiringWithin time.Duration) error
	Claim(ctx context.Context, service string, claims []backend.Claim) ([]string, error)
	Release(ctx context.Context, service string, claims []backend.Claim) error
	// Oldest returns since when the oldest queued task waits, or zero.
	Oldest(ctx context.Context, service string) (time.Time, error)
	// TopAvailable is false while claims go to a fallback, which only this machine sees.
	TopAvailable() bool
}

// Keys handles the keys of one service's tasks. It is safe for concurrent use.
type Keys struct {
	versions versions
	claims   claims
}

// New returns the keys of a service.
func New(s *model.Service, store Store) *Keys {
	return &Keys{
		versions: versions{service: s, store: store, unpublished: map[string]int64{}, pinned: map[string]int64{}, ended: map[string]time.Time{}},
		claims:   claims{service: s, store: store},
	}
}

// Deferred makes new tasks supersede the earlier ones: here at once, and in the fleet at the next Flush.
func (k *Keys) Deferred(tasks []*model.Task) { k.versions.deferred(tasks) }

// Cancel supersedes every task that was deferred under the key before a version from [Clock.NextCancel].
func (k *Keys) Cancel(ctx context.Context, key string, version int64) error {
	s := k.versions.service
	// It must outlast a scheduled task whose own pin is lost.
	if _, err := k.versions.store.Advance(ctx, s.Name, map[string]int64{key: version}, s.MaxAge+model.MaxDelay); err != nil {
		return fmt.Errorf("%w: %w", model.ErrUnavailable, err)
	}
	return nil
}

// Check returns the tasks of a batch that may be sent, and adds the others to the plan.
// Pass held to Settle after the call. Check asks the store only if a task has a key.
func (k *Keys) Check(ctx context.Context, plan *retry.Plan, batch []*model.Task) (send []*model.Task, held []Hold) {
	if !slices.ContainsFunc(batch, func(t *model.Task) bool { return t.Keys != "" || t.Optional().UniqueKey != "" }) {
		return batch, nil
	}
	ctx, cancel := context.WithTimeout(ctx, CheckTime)
	defer cancel()
	send, held = k.claims.check(ctx, plan, holdBack(plan, batch, k.versions.check(ctx, plan, batch)))
	now := time.Now()
	late, send := model.Partition(send, func(t *model.Task) bool { return !t.Leased() && now.After(t.StartBy) })
	plan.RequeueOrDrop(model.ReasonBudget, late...) // Asking the store used up their budget.
	lost, send := model.Partition(send, func(t *model.Task) bool { return !t.Tenure().Covers(now.Add(t.Service.Timeout)) })
	plan.Store = append(plan.Store, lost...) // The process was frozen meanwhile.
	return holdBack(plan, batch, send), held
}

// holdBack adds to the plan the tasks of send that would overtake one that it stores, and returns the rest.
// It goes by their places in the batch: two copies of a task have one stamp, and the second may wait for the first.
func holdBack(plan *retry.Plan, batch, send []*model.Task) []*model.Task {
	if len(plan.Store) == 0 {
		return send
	}
	waits, blocked := map[*model.Task]bool{}, map[string]bool{}
	for _, t := range plan.Store {
		waits[t] = true
	}
	for _, t := range batch {
		if key := t.OrderKey(); key != "" && (waits[t] || blocked[key]) {
			waits[t], blocked[key] = true, true
		}
	}
	followers, send := model.Partition(send, func(t *model.Task) bool { return waits[t] })
	plan.Store = append(plan.Store, followers...)
	return send
}

// Settle confirms the holds of the delivered tasks and frees the others, at the next Flush.
func (k *Keys) Settle(held []Hold, delivered []*model.Task) { k.claims.settle(held, delivered) }

// Dying prepares for tasks to become dead letters that are kept for d. A retry of one must
// still be superseded, and a replay of one must not be a duplicate. Flush before they are stored.
func (k *Keys) Dying(tasks []*model.Task, d time.Duration) {
	k.versions.pin(tasks, d)
	k.claims.release(tasks)
}

// Ended frees the unique keys of dropped tasks at the next Flush, and lets Forget delete
// the versions of any. It never blocks.
func (k *Keys) Ended(tasks []*model.Task, fate model.Fate) {
	// Even a duplicate may hold its key, if it claimed in Redis and was found to be one in the fallback.
	if k.versions.end(tasks); fate == model.Dropped {
		k.claims.release(tasks)
	}
}

// Flush stores what this process knows of the keys. It reports whether the store took every version.
func (k *Keys) Flush(ctx context.Context) bool {
	k.claims.flush(ctx)
	return k.versions.publish(ctx)
}

// Forget deletes the versions that no waiting task can need.
func (k *Keys) Forget(ctx context.Context) { k.versions.forget(ctx) }

// Package supersede drops a task when a later one was deferred under its key.
// Each keyed task has a version, and the queue's store keeps each key's latest
// version for the whole fleet.
package supersede

import (
	"context"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/retry"
)

const (
	maxUnpublished = 100_000
	publishAtOnce  = 1000
	// uncheckedDelay is how long a leased task waits when its key cannot be checked.
	uncheckedDelay = 5 * time.Second
)

// Clock gives out versions: the time in microseconds, and strictly rising within
// one process. The zero value is ready to use.
type Clock struct {
	last atomic.Int64
}

// Next returns the version of a task that is deferred now.
func (c *Clock) Next(now time.Time) int64 {
	for {
		last := c.last.Load()
		if next := max(now.UnixMicro(), last+1); c.last.CompareAndSwap(last, next) {
			return next
		}
	}
}

// Config is what Versions calls.
type Config struct {
	// Advance stores each version unless a later one is stored, and returns the
	// keys' versions after that.
	Advance func(ctx context.Context, versions map[string]int64) (map[string]int64, error)
}

// Versions knows the latest version of one service's keys. It is safe for concurrent use.
type Versions struct {
	cfg Config

	mu          sync.Mutex
	unpublished map[string]int64 // not yet in the store
}

// New returns the versions of a service.
func New(cfg Config) *Versions { return &Versions{cfg: cfg, unpublished: map[string]int64{}} }

// Note records the versions of new tasks in memory.
func (v *Versions) Note(tasks []*model.Task) {
	for _, t := range tasks {
		for key := range t.EachKey {
			v.mu.Lock()
			if old, known := v.unpublished[key]; known || len(v.unpublished) < maxUnpublished {
				v.unpublished[key] = max(old, t.Stamp)
			}
			v.mu.Unlock()
		}
	}
}

// Publish writes the noted versions to the store. What it refuses waits for the next call.
func (v *Versions) Publish(ctx context.Context) {
	for {
		some := map[string]int64{}
		v.mu.Lock()
		for key, version := range v.unpublished {
			if some[key] = version; len(some) == publishAtOnce {
				break
			}
		}
		v.mu.Unlock()
		if len(some) == 0 {
			return
		}
		if err := v.advance(ctx, some); err != nil || len(some) < publishAtOnce {
			return
		}
	}
}

// advance sets each key of latest to its latest version. If the store cannot be
// asked, that is the latest version that this process knows.
func (v *Versions) advance(ctx context.Context, latest map[string]int64) error {
	v.mu.Lock()
	for key, version := range latest {
		latest[key] = max(version, v.unpublished[key])
	}
	v.mu.Unlock()
	stored, err := v.cfg.Advance(ctx, latest)
	if err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	for key, version := range stored {
		if v.unpublished[key] <= version {
			delete(v.unpublished, key)
		}
	}
	maps.Copy(latest, stored)
	return nil
}

// Check returns the tasks of a batch that may be sent, and adds the others to the
// plan. It asks the store only if a task has a key.
func (v *Versions) Check(ctx context.Context, plan *retry.Plan, batch []*model.Task) (current []*model.Task) {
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
		case t.Stamp < latest[t.OwnKey()]:
			plan.Drop(model.ReasonSuperseded, t)
		case err != nil && t.Leased() && t.Has(bundle.Replaceable):
			// Another process may have superseded it while it was queued. A fresh
			// task is too new for that to be likely.
			t.Due = now.Add(uncheckedDelay)
			plan.Store = append(plan.Store, t)
		case !t.Leased() && now.After(t.StartBy):
			plan.RequeueOrDrop(model.ReasonBudget, t) // Asking the store used up its budget.
		default:
			current = append(current, t)
		}
	}
	return current
}

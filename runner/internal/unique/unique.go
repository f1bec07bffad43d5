// Package unique sends one of the tasks that share a unique key. Before a call,
// each such task claims its key in the queue's store. A retry finds its own claim,
// and a duplicate finds another's.
package unique

import (
	"context"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/retry"
)

const (
	// maxUnreleased bounds the claims that wait to be released. The others expire.
	maxUnreleased = 100_000
	// RepeatWindow is how long a caller that was refused may take to try again.
	RepeatWindow = time.Hour
)

// Store keeps the claims. Its methods are those of [backend.Keys].
type Store interface {
	Claim(ctx context.Context, service string, claims []backend.Claim) ([]string, error)
	Release(ctx context.Context, service string, claims []backend.Claim) error
}

// Claims handles the unique keys of one service. It is safe for concurrent use.
type Claims struct {
	service *model.Service
	store   Store

	mu         sync.Mutex
	unreleased []backend.Claim
}

// New returns the claims of a service.
func New(s *model.Service, store Store) *Claims { return &Claims{service: s, store: store} }

func (c *Claims) of(tasks []*model.Task) (claims []backend.Claim) {
	for _, t := range tasks {
		if e := t.Optional(); e.UniqueKey != "" {
			claims = append(claims, backend.Claim{
				Key: e.UniqueKey, Owner: strconv.FormatInt(t.Stamp, 36), At: t.Stamp / 1000, Window: e.UniqueFor,
				// A duplicate from the end of the window may wait until its maximum age.
				TTL: time.Duration(e.UniqueFor)*time.Millisecond + c.service.MaxAge,
			})
		}
	}
	return claims
}

// Check returns the tasks of a batch that may be sent, and drops the duplicates.
// If no store answers, all may be sent.
func (c *Claims) Check(ctx context.Context, plan *retry.Plan, batch []*model.Task) (first []*model.Task) {
	claims := c.of(batch)
	if len(claims) == 0 {
		return batch
	}
	c.Flush(ctx)
	owners, err := c.store.Claim(ctx, c.service.Name, claims)
	if err != nil {
		return batch
	}
	first = make([]*model.Task, 0, len(batch))
	for _, t := range batch {
		if t.Optional().UniqueKey != "" {
			duplicate := owners[0] != claims[0].Owner
			if owners, claims = owners[1:], claims[1:]; duplicate {
				plan.Drop(model.ReasonDuplicate, t)
				continue
			}
		}
		first = append(first, t)
	}
	return first
}

// Release frees the keys of tasks that were not delivered, at the next Flush. It never blocks.
func (c *Claims) Release(tasks []*model.Task) {
	if claims := c.of(tasks); len(claims) > 0 {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.unreleased = append(c.unreleased, claims[:min(len(claims), maxUnreleased-len(c.unreleased))]...)
	}
}

// Flush frees the released keys in the store.
func (c *Claims) Flush(ctx context.Context) {
	c.mu.Lock()
	claims := c.unreleased
	c.unreleased = nil
	c.mu.Unlock()
	for some := range slices.Chunk(claims, 1000) {
		_ = c.store.Release(ctx, c.service.Name, some) // It falls back on memory, so it fails only at a shutdown.
	}
}

// ByID makes each task that has an id of the caller's, and no unique key, unique by
// that id. It returns those tasks.
func ByID(tasks []*model.Task, stamp func() int64) (changed []*model.Task) {
	for _, t := range tasks {
		if !t.Has(bundle.Named) || t.Optional().UniqueKey != "" {
			continue
		}
		// One event can make several tasks with one id.
		n := 0
		for _, earlier := range slices.Backward(changed) {
			if earlier.ID != t.ID {
				break
			}
			n++
		}
		e := t.Extend()
		e.UniqueKey, e.UniqueFor = model.Digest("id "+strconv.Itoa(n)+" "+t.ID), RepeatWindow.Milliseconds()
		if t.Stamp == 0 {
			t.Stamp = stamp()
		}
		changed = append(changed, t)
	}
	return changed
}

// Reserve claims the keys of tasks that are already queued without them, so that
// their repeats are duplicates.
func (c *Claims) Reserve(ctx context.Context, tasks []*model.Task) {
	for some := range slices.Chunk(c.of(tasks), 1000) {
		_, _ = c.store.Claim(ctx, c.service.Name, some) // At worst a repeat is sent.
	}
}

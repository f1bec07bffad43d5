package keys

import (
	"context"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/retry"
)

const (
	// maxUnstored bounds each list of claims that wait for the store. Further ones expire.
	maxUnstored = 100_000
	// holdMark is in the owner of a provisional claim.
	holdMark = "?"
	// confirmTime is how long after its call a provisional claim may still wait to be confirmed.
	confirmTime = 5 * time.Second
	// heldDelay is how long a task waits when another has a provisional claim on its key.
	heldDelay = time.Second
)

// claims sends one of the tasks that share a unique key. Before a call, each such task
// claims its key in the store. A retry finds its own claim, and a duplicate finds another's.
//
// A task that can be superseded may vanish without a dead letter, so no other may be dropped
// for it until it is delivered. Its claim is provisional, and lasts only for the call.
type claims struct {
	service *model.Service
	store   Store

	mu          sync.Mutex
	unreleased  []backend.Claim
	unconfirmed []backend.Claim
	// postponed were released in a fallback, and must be again when the top tier is back.
	postponed []backend.Claim
}

// Hold is a task's provisional claim.
type Hold struct {
	task  *model.Task
	claim backend.Claim
}

// of returns a task's claim on a key.
func (c *claims) of(t *model.Task, key string, window int64) backend.Claim {
	return backend.Claim{
		Key: key, Owner: strconv.FormatInt(t.Stamp, 36), At: t.Stamp / 1000, Window: window,
		// A duplicate from the end of the window may wait until its maximum age.
		TTL: time.Duration(window)*time.Millisecond + c.service.MaxAge,
	}
}

func (c *claims) own(t *model.Task) backend.Claim {
	return c.of(t, t.Extra.UniqueKey, t.Extra.UniqueFor)
}

// provisional returns a claim that expires soon, and that no other attempt shares.
func provisional(c backend.Claim, ttl time.Duration) backend.Claim {
	c.Owner, c.TTL = c.Owner+holdMark+strconv.FormatUint(rand.Uint64(), 36), ttl
	return c
}

func isProvisional(owner string) bool { return strings.Contains(owner, holdMark) }

func isUnique(t *model.Task) bool { return t.Optional().UniqueKey != "" }

// check returns the tasks of a batch that may be sent, and adds the others to the plan.
// If no store answers, all may be sent.
func (c *claims) check(ctx context.Context, plan *retry.Plan, batch []*model.Task) (send []*model.Task, held []Hold) {
	var asked []backend.Claim
	for _, t := range batch {
		switch {
		case !isUnique(t):
		case t.Has(bundle.Replaceable):
			asked = append(asked, provisional(c.own(t), CheckTime+c.service.Timeout+confirmTime))
		default:
			asked = append(asked, c.own(t))
		}
	}
	if len(asked) == 0 {
		return batch, nil
	}
	c.flush(ctx)
	owners, err := c.store.Claim(ctx, c.service.Name, asked)
	if err != nil {
		return batch, nil
	}
	send = make([]*model.Task, 0, len(batch))
	retryAt := time.Now().Add(heldDelay)
	for _, t := range batch {
		if !isUnique(t) {
			send = append(send, t)
			continue
		}
		owner, claim := owners[0], asked[0]
		owners, asked = owners[1:], asked[1:]
		switch own, _, _ := strings.Cut(claim.Owner, holdMark); {
		case owner == own:
			send = append(send, t)
		case owner == claim.Owner:
			send, held = append(send, t), append(held, Hold{t, claim})
		case isProvisional(owner):
			t.Due = retryAt
			plan.Store = append(plan.Store, t)
		default:
			plan.Drop(model.ReasonDuplicate, t)
		}
	}
	return send, held
}

func (c *claims) settle(held []Hold, delivered []*model.Task) {
	if len(held) == 0 {
		return
	}
	arrived := make(map[*model.Task]bool, len(delivered))
	for _, t := range delivered {
		arrived[t] = true
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, h := range held {
		if !arrived[h.task] {
			c.unreleased = appendBounded(c.unreleased, h.claim)
			continue
		}
		confirmed := c.own(h.task)
		confirmed.Window = backend.Override
		c.unconfirmed = appendBounded(c.unconfirmed, confirmed)
	}
}

func appendBounded(list []backend.Claim, more ...backend.Claim) []backend.Claim {
	return append(list, more[:min(len(more), maxUnstored-len(list))]...)
}

// release frees the keys of tasks that were not delivered, at the next flush.
func (c *claims) release(tasks []*model.Task) {
	var freed []backend.Claim
	for _, t := range tasks {
		if isUnique(t) {
			freed = append(freed, c.own(t))
		} else if t.Has(bundle.Named) && t.Has(bundle.Replaceable) { // See Keys.Reserve.
			freed = append(freed, c.of(t, idKey(t.ID, 0), 0))
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unreleased = appendBounded(c.unreleased, freed...)
}

// flush stores the releases and confirmations.
func (c *claims) flush(ctx context.Context) {
	topWasAvailable := c.store.TopAvailable()
	c.mu.Lock()
	released, confirmed := c.unreleased, c.unconfirmed
	if c.unreleased, c.unconfirmed = nil, nil; topWasAvailable {
		released, c.postponed = append(released, c.postponed...), nil
	}
	c.mu.Unlock()
	for some := range slices.Chunk(released, atOnce) {
		if c.store.Release(ctx, c.service.Name, some) != nil || !c.store.TopAvailable() {
			c.mu.Lock()
			c.postponed = appendBounded(c.postponed, some...)
			c.mu.Unlock()
		}
	}
	for some := range slices.Chunk(confirmed, atOnce) {
		_, _ = c.store.Claim(ctx, c.service.Name, some) // At worst a duplicate is sent.
	}
}

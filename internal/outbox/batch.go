package outbox

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/internal/reqctx"
)

// lockPatience is how long a locked row keeps the later ones waiting, for the sake of their order.
const lockPatience = 10 * time.Second

var errLocked = errors.New("another transaction keeps it locked")

// batch moves rows to the queue. It reports whether any moved, and whether the
// round may go on, which it must not behind a row that another relay is taking.
func (r *relay) batch(ctx context.Context, entries []*entry) (moved, goOn bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	c := &claim{table: r.table}
	moved, goOn, err = r.move(ctx, c, entries)
	c.rollback()
	// On SQLite, no other relay gets a turn before the table says what is in the queue.
	if r.table.turn != nil && len(unsettled(r.backlog.entries)) == 0 {
		r.table.turn.end()
	}
	if err != nil && r.table.adapt(err) {
		return r.batch(ctx, entries)
	}
	return moved, goOn, err
}

func (r *relay) move(ctx context.Context, c *claim, entries []*entry) (moved, goOn bool, _ error) {
	bodies, err := c.read(ctx, entries)
	if err != nil && (!errors.Is(err, errNotOurTurn) || r.overdue(entries[0])) {
		return false, false, err
	}
	entries, goOn = r.claimed(entries, bodies)

	deferring, tasks := newBatch(ctx)
	defer tasks.Discard()
	offers := make([]*offer, len(entries)) // nil for a row that has nothing to queue now
	var complete []*entry
	for i, e := range entries {
		if e.unsettled == nil {
			offers[i] = r.offerOrHold(deferring, tasks, e, bodies[e.id])
		}
		if e.unsettled != nil && e.unsettled.rest == "" || offers[i] != nil && len(offers[i].left) == 0 {
			complete = append(complete, e)
		}
	}
	if err := c.rehearse(ctx, complete); err != nil {
		return false, false, err
	}
	r.commit(tasks, entries, offers)
	changed := unsettled(entries)
	return len(changed) > 0, goOn, c.settle(ctx, changed)
}

// claimed returns the entries that may move, and whether that leaves none waiting for
// its turn. They are those before the first one that is missing from bodies.
func (r *relay) claimed(entries []*entry, bodies map[int64]sql.Null[[]byte]) (ours []*entry, all bool) {
	lockedSince := map[int64]time.Time{}
	for _, e := range entries {
		_, read := bodies[e.id]
		switch {
		case read && len(lockedSince) == 0:
			ours = append(ours, e)
		case read:
		case r.table.turn == nil && (r.overdue(e) || e.heldBy() == &r.locked):
			e.holds = []*hold{r.locked.extend(r.began, errLocked, maxFaultWait)}
		default:
			lockedSince[e.id] = cmp.Or(r.lockedSince[e.id], time.Now())
		}
	}
	if len(lockedSince) > 0 {
		r.lockedSince = lockedSince
	}
	return ours, len(lockedSince) == 0
}

func (r *relay) overdue(e *entry) bool {
	since, locked := r.lockedSince[e.id]
	return locked && time.Since(since) > lockPatience
}

// offerOrHold adds a row's tasks to the batch, or the row as a dead letter. If it can do neither, it holds the row.
func (r *relay) offerOrHold(ctx context.Context, tasks *reqctx.Batch, e *entry, body sql.Null[[]byte]) *offer {
	e.holds = nil
	row, err := newRow(e, body.V), errTooLarge
	var o *offer
	if body.Valid {
		waits := func(service string) bool { return r.refused[service].lasts(r.began) }
		at := r.backlog.timeOf(e)
		if o, err = r.offer(ctx, tasks, row, at, r.services, waits); err == nil && len(o.tasks) > 0 {
			r.backlog.placed(e, at, slices.Max(o.tasks)+1)
		} else if err != nil && !errors.Is(err, ErrUnserved) && !errors.Is(err, errTooLarge) {
			o, err = r.offerAsUnreadable(ctx, tasks, row, err, waits)
		}
	}
	switch {
	case errors.Is(err, ErrUnserved):
		e.holds = []*hold{r.unserved.extend(r.began, err, maxRowWait)}
	case err != nil:
		e.holds = []*hold{r.oversize.extend(r.began, err, maxRowWait)}
	}
	return o
}

// commit stores the batch, and notes for each row what has become of its offer.
func (r *relay) commit(tasks *reqctx.Batch, entries []*entry, offers []*offer) {
	results := tasks.Commit()
	refusals := map[string]error{}
	for _, result := range results {
		refusals[result.Service] = cmp.Or(refusals[result.Service], result.Err)
	}
	for service, err := range refusals {
		if r.refused[service] == nil {
			r.refused[service] = &hold{fix: "See the problem of that queue. Its rows follow once it takes tasks again."}
		}
		if err == nil {
			r.refused[service].lift()
		} else {
			r.refused[service].extend(r.began, fmt.Errorf("the queue of %s does not take it: %w", service, err), maxFaultWait)
		}
	}
	for i, o := range offers {
		if o == nil {
			continue
		}
		entries[i].unsettled, results = o.conclude(results[:len(o.tasks)]), results[len(o.tasks):]
		for service := range o.left {
			entries[i].holds = append(entries[i].holds, r.refused[service])
		}
	}
}

package breaker

import (
	"context"
	"errors"
	"time"
)

// A submission is an event that waits to be committed.
type submission struct {
	event   event
	verdict verdict
	done    chan struct{}
}

// A verdict is what came of one event.
type verdict struct {
	admitted bool
	state    state
	clock    storeClock
}

// A change is what came of a run of events.
type change struct {
	next        *snapshot
	dirty       bool // next differs from what the store holds
	verdicts    []verdict
	transitions []Transition
}

// submit commits ev and returns its verdict. Callers take turns, and each
// commits all that is queued, so a storm of failures costs a few round trips
// rather than a contest of swaps. Nobody waits for more than two commits.
func (b *Breaker) submit(ev event) verdict {
	sub := &submission{event: ev, done: make(chan struct{})}
	b.mu.Lock()
	b.queue = append(b.queue, sub)
	b.mu.Unlock()

	select {
	case <-sub.done:
	case b.turn <- struct{}{}:
		b.commitQueue()
	}
	return sub.verdict
}

// commitQueue commits the queue and the batched successes, then gives up the
// turn, which the caller must hold.
func (b *Breaker) commitQueue() {
	b.mu.Lock()
	queue := b.queue
	b.queue = nil
	b.mu.Unlock()

	base := b.snap.Load()
	events := b.takeBatch(base)
	first := len(events)
	for _, sub := range queue {
		events = append(events, sub.event)
	}
	if len(events) == 0 {
		<-b.turn
		return
	}

	c, storeErr := b.commit(base, events)
	b.publish(base, c.next)
	b.record(c.transitions)
	for i, sub := range queue {
		sub.verdict = c.verdicts[first+i]
		close(sub.done)
	}
	<-b.turn

	if storeErr != nil {
		b.link.fail(storeErr)
	}
	b.registry.logTransitions(c.transitions)
}

// commit applies events in the store. Failing that it applies them locally, and
// returns the store's error beside the change.
func (b *Breaker) commit(base *snapshot, events []event) (change, error) {
	var err error
	if b.link.usable() {
		var c change
		if c, err = b.exchange(context.Background(), b.registry.storeTimeout, base, events); err == nil {
			return c, nil
		}
		if errors.Is(err, errNewerFormat) {
			err = nil
		}
	}
	return b.apply(base.state, base.clock, events), err
}

// exchange applies events to the stored state, trying again for as long as other
// processes get in first. It publishes nothing, so it is safe to abandon.
func (b *Breaker) exchange(ctx context.Context, timeout time.Duration, base *snapshot, events []event) (change, error) {
	l := b.link
	return ask(ctx, l, timeout, func(ctx context.Context) (change, error) {
		// The snapshot is usually current, which saves a read.
		read := reading{data: base.stored, clock: base.clock, epoch: l.epoch.Load()}
		fresh := base.epoch != read.epoch || len(events) == 0 || events[0].kind == manualAction
		for ; ctx.Err() == nil; fresh = true {
			if fresh {
				data, clock, err := l.load(ctx, []string{b.name})
				if err != nil {
					return change{}, err
				}
				read.data, read.clock = data[b.name], clock
			} else if clock := l.clock.Load(); clock != nil {
				read.clock = *clock
			}
			st, ours, err := b.reconcile(base, read)
			if err != nil {
				return change{}, err
			}
			c := b.apply(st, read.clock, events)
			c.next.stored, c.next.epoch = read.data, read.epoch
			if !c.dirty && !ours {
				return c, nil
			}
			record, err := c.next.state.record(b.name, read.clock.at(b.registry.now()))
			if err != nil {
				return change{}, err
			}
			c.next.stored = record.Data
			if swapped, err := l.store.Swap(ctx, read.data, record); swapped || err != nil {
				return c, err
			}
		}
		return change{}, ctx.Err()
	})
}

// apply runs events through the rules.
func (b *Breaker) apply(st state, clock storeClock, events []event) change {
	now := clock.at(b.registry.now())
	st = b.settings.current(st, now)
	c := change{verdicts: make([]verdict, len(events))}
	for i, ev := range events {
		next, eff := b.settings.step(st, ev, now)
		if eff.reason != "" {
			c.transitions = append(c.transitions, Transition{
				Name: b.name, From: st.State, To: next.State, Reason: eff.reason, At: now, Seq: next.Generation,
				Failures: next.Failures, OpenUntil: openUntil(&next), Who: ev.who, Why: ev.why,
			})
		}
		st = next
		c.dirty = c.dirty || eff.changed
		c.verdicts[i] = verdict{admitted: eff.admitted, state: st, clock: clock}
	}
	c.next = b.newSnapshot(st, clock)
	return c
}

func openUntil(st *state) time.Time {
	if st.State != Open {
		return time.Time{}
	}
	return st.OpenUntil
}

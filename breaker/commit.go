package breaker

import (
	"context"
	"errors"
	"time"
)

// A submission is an event that waits to be committed.
type submission struct {
	event    event
	decision decision
	done     chan struct{}
}

// A decision is the result of committing one event.
type decision struct {
	admitted bool
	state    state
	clock    storeClock
}

// A change is the result of committing several events together.
type change struct {
	next        *snapshot
	dirty       bool // next differs from what the store holds
	decisions   []decision
	transitions []Transition
}

// submit commits ev and returns its result. One caller at a time commits every
// queued event, so many concurrent failures cost a few round trips and their
// swaps do not conflict. No caller waits for more than two commits.
func (b *Breaker) submit(ev event) decision {
	sub := &submission{event: ev, done: make(chan struct{})}
	b.mu.Lock()
	b.queue = append(b.queue, sub)
	b.mu.Unlock()

	select {
	case <-sub.done:
	case b.commitLock <- struct{}{}:
		b.commitQueue()
	}
	return sub.decision
}

// commitQueue commits the queued events and the batched successes. The caller
// must hold commitLock, which commitQueue releases.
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
		<-b.commitLock
		return
	}

	c, storeErr := b.commit(base, events)
	b.publish(base, c.next)
	b.record(c.transitions)
	for i, sub := range queue {
		sub.decision = c.decisions[first+i]
		close(sub.done)
	}
	<-b.commitLock

	if storeErr != nil {
		b.link.fail(storeErr)
	}
	b.logTransitions(c.transitions)
}

// commit applies events in the store. If the store fails, it applies them locally
// and also returns the store's error.
func (b *Breaker) commit(base *snapshot, events []event) (change, error) {
	var err error
	if b.link.usable() {
		var c change
		if c, err = b.applyInStore(context.Background(), b.registry.storeTimeout, base, events); err == nil {
			return c, nil
		}
		if errors.Is(err, errNewerFormat) {
			err = nil
		}
	}
	return b.apply(base.state, base.clock, events), err
}

// applyInStore applies events to the stored state, and retries whenever another
// process wrote first. It publishes no snapshot, so a timeout leaves b unchanged.
func (b *Breaker) applyInStore(ctx context.Context, timeout time.Duration, base *snapshot, events []event) (change, error) {
	l := b.link
	return callStore(ctx, l, timeout, func(ctx context.Context) (change, error) {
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
			st, localWins, err := b.reconcile(base, read)
			if err != nil {
				return change{}, err
			}
			c := b.apply(st, read.clock, events)
			c.next.stored, c.next.epoch = read.data, read.epoch
			if !c.dirty && !localWins {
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
	c := change{decisions: make([]decision, len(events))}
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
		c.decisions[i] = decision{admitted: eff.admitted, state: st, clock: clock}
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

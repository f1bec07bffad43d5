package breaker

import (
	"bytes"
	"context"
	"errors"
	"time"
)

// detached is the epoch of a state that the store has not seen.
const detached = -1

// A snapshot is a process's view of a breaker, with the answers that calls need
// worked out in advance. It is never modified once published.
type snapshot struct {
	unloaded   bool       // the first read has not returned
	refusal    *OpenError // nil while closed
	onSuccess  successPolicy
	batchLimit int64
	// era changes whenever this process has seen the breaker open. A result from
	// an earlier era is ignored, even if the record and its generation were deleted.
	era uint32

	state  state
	clock  storeClock
	stored []byte // the record that the store is believed to hold
	epoch  int64  // the link's epoch when state last agreed with the store
}

func (b *Breaker) newSnapshot(st state, clock storeClock) *snapshot {
	return &snapshot{
		refusal: b.refusal(&st, clock), onSuccess: b.settings.onSuccess(&st), batchLimit: batchLimit(&st),
		state: st, clock: clock, epoch: detached,
	}
}

// refusal returns the error that st gives to calls, or nil if it is closed.
func (b *Breaker) refusal(st *state, clock storeClock) *OpenError {
	if st.State == Closed {
		return nil
	}
	err := &OpenError{Name: b.name, OpenedAt: st.OpenedAt}
	if !st.Forced {
		now := b.registry.now()
		err.RetryAt = now.Add(st.retryAt().Sub(clock.at(now)))
		err.Cooldown = st.OpenUntil.Sub(st.OpenedAt)
	}
	return err
}

// replace publishes next if old is still the snapshot, and reports whether it was.
func (b *Breaker) replace(old, next *snapshot) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if next.era = old.era; old.refusal != nil {
		next.era++
	}
	if !b.snap.CompareAndSwap(old, next) {
		return false
	}
	if old.unloaded {
		close(b.loaded)
	}
	if old.state.Generation != next.state.Generation || old.state.State != next.state.State {
		b.batched.Store(0)
		close(b.changed)
		b.changed = make(chan struct{})
	}
	return true
}

// publish makes next, which was computed from base, the snapshot. If another
// goroutine replaced base meanwhile, it keeps the later generation and schedules
// a read of the store.
func (b *Breaker) publish(base, next *snapshot) {
	if b.replace(base, next) {
		return
	}
	for {
		current := b.snap.Load()
		if current.state.Generation > max(next.state.Generation, base.state.Generation) || b.replace(current, next) {
			b.link.markStale(b.name)
			return
		}
	}
}

// A reading is a record as the store held it.
type reading struct {
	data  []byte
	clock storeClock
	epoch int64
}

// reconcile chooses between the process's view and the stored record. If the view
// changed during an outage and is the later of the two, localWins is true and
// the caller must write the state to the store.
func (b *Breaker) reconcile(view *snapshot, read reading) (st state, localWins bool, err error) {
	stored, err := decodeState(read.data)
	if err != nil {
		if !b.warnedNewer.Swap(true) {
			b.registry.log.Warn("breaker keeps local state", "breaker", b.name, "error", err)
		}
		return state{}, false, err
	}
	local := b.registry.now()
	now := read.clock.at(local)
	stored = b.settings.current(stored, now)
	if view.epoch == read.epoch {
		return stored, false, nil
	}
	kept := view.state
	if skew := now.Sub(view.clock.at(local)); !view.clock.known() && skew.Abs() > time.Second {
		kept = kept.shifted(skew)
	}
	if kept = b.settings.current(kept, now); kept.supersedes(&stored) {
		return kept, true, nil
	}
	return stored, false, nil
}

// observe publishes the result of a read that began while view was the snapshot.
// If the local state is later than the stored one, it keeps that and returns true.
func (b *Breaker) observe(view *snapshot, read reading) (localWins bool) {
	if view.epoch == read.epoch && view.refusal == nil && bytes.Equal(view.stored, read.data) {
		return false
	}
	st, localWins, err := b.reconcile(view, read)
	if err != nil || localWins {
		b.skipFirstRead()
		return localWins
	}
	next := b.newSnapshot(st, read.clock)
	next.stored, next.epoch = read.data, read.epoch
	if !b.replace(view, next) {
		b.link.markStale(b.name)
	}
	return false
}

// skipFirstRead releases the calls that wait for the first read, which has failed.
func (b *Breaker) skipFirstRead() {
	if view := b.snap.Load(); view.unloaded {
		b.replace(view, b.newSnapshot(view.state, view.clock))
	}
}

var errFirstRead = errors.New("no answer to the first read")

// awaitLoad blocks a call until the first read returns, so that a process that
// starts during an outage sends no burst. That read may have to connect, so it
// gets longer than other store calls, but at most half of the time left in ctx.
func (b *Breaker) awaitLoad(ctx context.Context) *snapshot {
	if b.link.usable() {
		timeout := b.registry.storeTimeout
		wait := firstReadFactor * timeout
		if deadline, ok := ctx.Deadline(); ok {
			wait = min(wait, time.Until(deadline)/2)
		}
		timer := time.NewTimer(wait)
		defer timer.Stop()
		select {
		case <-b.loaded:
		case <-ctx.Done():
			return b.snap.Load()
		case <-timer.C:
			if time.Since(b.created) < timeout {
				return b.snap.Load() // the call's deadline cut the wait short; the store is not yet slow
			}
			b.link.fail(errFirstRead)
		}
	}
	b.skipFirstRead()
	return b.snap.Load()
}

package breaker

import "time"

// A Rate breaker must count every success, but far from its threshold none of
// them is urgent. They are summed in memory and written with the next failure,
// at the next poll, or when the batch is full.

// batchLimit returns the size of a full batch: a small share of the calls that
// the store knows of. Failures are written at once, so larger batches would make
// a young window look worse than it is.
func batchLimit(st *state) int64 {
	_, calls := st.Window.totals()
	return int64(calls)/8 + 1
}

func (b *Breaker) batchSuccess(snap *snapshot) {
	// With no poll to end the batch, end it before it spans two buckets' time.
	if !b.link.polled() && b.registry.elapsed()-time.Duration(b.batchStart.Load()) > b.settings.Window/windowBuckets {
		b.flushBatch()
	}
	if b.batched.Add(1) >= snap.batchLimit && b.link != nil {
		signal(b.link.batchFull)
	}
}

func (b *Breaker) flushBatch() {
	b.turn <- struct{}{}
	b.commitQueue()
}

// takeBatch ends the batch and returns it as an event, if it holds anything.
func (b *Breaker) takeBatch(base *snapshot) []event {
	if b.settings.Strategy != Rate {
		return nil
	}
	now := b.registry.elapsed()
	start := time.Duration(b.batchStart.Swap(int64(now)))
	calls := int(b.batched.Swap(0))
	if calls == 0 {
		return nil
	}
	ev := event{kind: result, outcome: Success, generation: base.state.Generation, calls: calls}
	if !b.link.polled() {
		ev.age = now - start
	}
	return []event{ev}
}

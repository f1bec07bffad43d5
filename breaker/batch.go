package breaker

import "time"

// A Rate breaker must count every success. While it is far from its threshold,
// successes are summed in memory and written with the next failure,
// at the next poll, or when the batch is full.

// batchLimit returns the size of a full batch: an eighth of the calls in the
// stored window. Failures are written at once, so larger batches would overstate
// the failure rate of a window that has few calls.
func batchLimit(st *state) int64 {
	_, calls := st.Window.totals()
	return int64(calls)/8 + 1
}

func (b *Breaker) batchSuccess(snap *snapshot) {
	// No poll flushes this batch, so flush it once it is older than one bucket.
	if !b.link.polled() && b.registry.elapsed()-time.Duration(b.batchStart.Load()) > b.settings.Window/windowBuckets {
		b.flushBatch()
	}
	if b.batched.Add(1) >= snap.batchLimit && b.link != nil {
		signal(b.link.batchFull)
	}
}

func (b *Breaker) flushBatch() {
	b.commitLock <- struct{}{}
	b.commitQueue()
}

// takeBatch ends the batch and returns it as one event, or nil if it is empty.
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

package breaker

import "time"

// A Rate breaker must count every success, but far from its threshold none of
// them is urgent. They are summed in memory and written with the next failure,
// or at the next poll.

func (b *Breaker) batchSuccess() {
	// With no poll to end the batch, end it before it spans two buckets' time.
	if !b.link.polled() && b.registry.elapsed()-time.Duration(b.batchStart.Load()) > b.settings.Window/windowBuckets {
		b.flushBatch()
	}
	b.batched.Add(1)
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

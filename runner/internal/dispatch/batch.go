package dispatch

import (
	"time"

	"github.com/postlude-dev/postlude/runner/internal/model"
)

const (
	maxBatchBytes = 2 << 20
	// Fresh tasks go first, except in every backlogTurn-th batch.
	backlogTurn = 4
	// searchPause is the pause, for each waiting task, after a search that found nothing.
	searchPause = 50 * time.Microsecond
)

// takeBatch moves the tasks for the next call to c, and marks their keys as busy.
// Unless the call is a probe, it takes one of the pace's slots.
func (d *Dispatcher) takeBatch(c *Call) {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := time.Now()
	callEnds := now.Add(d.cfg.MaxCallTime)
	free := func(t *model.Task) bool {
		// Tasks with one key are never in two calls at once, because the older
		// could then arrive after the newer.
		for key := range t.EachKey {
			if d.busyKeys[key] {
				return false
			}
		}
		return !d.busyKeys[t.OrderKey()] && !d.closed && !now.After(t.StartBy) && t.Tenure().Covers(callEnds) &&
			d.partitions.admits(t, d.pace.Limit(), now)
	}
	switch {
	case c.permit.Probe():
		d.pace.Restart()
		d.whole.sizer.restart()
		if c.Batch = d.takeProbe(free, now); len(c.Batch) > 0 && d.probeEnding == nil {
			d.probeEnding = make(chan struct{})
		}
	case d.calls >= d.pace.Limit() || now.Before(d.pace.Next()):
		return // Another goroutine has taken the last slot, or the turn.
	default:
		if c.Batch = d.nextBatch(free, now); len(c.Batch) > 0 {
			d.calls++
			c.paced = d.pace.Begin(now, d.calls)
		}
	}
	if len(c.Batch) == 0 && !now.Before(d.searchAt) {
		// Handlers wait for the lock during a search, so do not search a long list of
		// blocked tasks at each arrival.
		d.searchAt = now.Add(min(time.Duration(1+d.fresh.Len()+d.backlog.Len())*searchPause, sweepEvery))
	}
	if len(c.Batch) > 0 && d.partitions != nil {
		c.partition = d.partitions.begin(c.Batch[0], now)
	}
	for _, t := range c.Batch {
		for key := range t.EachKey {
			d.busyKeys[key], c.keys = true, append(c.keys, key)
		}
		if key := t.OrderKey(); key != "" {
			if d.busyKeys[key], c.keys = true, append(c.keys, key); !t.Leased() {
				d.inlineUntil[key] = callEnds.Add(writeMargin)
			}
		}
	}
}

// nextBatch takes the tasks of a call that the service's closed breaker has allowed. They are of one partition.
func (d *Dispatcher) nextBatch(free func(*model.Task) bool, now time.Time) []*model.Task {
	lists := [2]*model.List{&d.fresh, &d.backlog}
	if (d.batches+1)%backlogTurn == 0 {
		lists[0], lists[1] = lists[1], lists[0]
	}
	if d.partitions == nil && d.cfg.Service.Linger == 0 {
		return d.fill(lists, d.whole.sizer.size, free)
	}
	first := d.firstReady(lists, free, now)
	if first == nil {
		return nil
	}
	joins := func(t *model.Task) bool { return t.Partition == first.Partition && free(t) }
	if p := d.partitions.of(first); p != nil && p.open {
		return d.takeProbe(joins, now)
	}
	return d.fill(lists, d.endpointOf(first).sizer.size, joins)
}

// fill takes the first free task and all that may share its call. Tasks of a split
// batch only join others with the same limit, so that a task that fails every
// batch delays no new ones.
func (d *Dispatcher) fill(lists [2]*model.List, room int, free func(*model.Task) bool) []*model.Task {
	d.batches++
	first, second := lists[0], lists[1]
	n, bytes, limit := 0, 0, 0
	var passed passedOver
	choose := func(t *model.Task) model.Choice {
		switch {
		case n >= room || bytes >= maxBatchBytes:
			return model.Stop
		case !free(t) || n > 0 && t.BatchLimit != limit || passed.blocks(t):
			passed.add(t)
			return model.Skip
		case t.BatchLimit > 0:
			limit, room = t.BatchLimit, min(room, t.BatchLimit)
		}
		n++
		bytes += len(t.Payload)
		return model.Pick
	}
	batch := make([]*model.Task, 0, min(room, first.Len()+second.Len()))
	return second.Extract(first.Extract(batch, choose), choose)
}

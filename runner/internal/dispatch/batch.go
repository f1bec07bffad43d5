package dispatch

import (
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

const (
	maxBatchBytes = 2 << 20
	// Fresh tasks go first, except in every backlogTurn-th batch.
	backlogTurn = 4
	// maxProbed is how many of the tasks that probes were made with are avoided.
	maxProbed = 64
	// searchPause is the pause, for each waiting task, after a search that found nothing.
	searchPause = 50 * time.Microsecond
)

// takeBatch removes the tasks for the next call, and marks their keys as busy.
// Unless the call is a probe, it takes one of the concurrency's slots.
func (d *Dispatcher) takeBatch(probe bool) (batch []*model.Task, keys []string) {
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
		return !d.busyKeys[t.OrderKey()] && !d.closed && !now.After(t.StartBy) && t.Tenure().Covers(callEnds)
	}
	if probe {
		d.ramp.restart()
		d.sizer.restart()
		if batch = d.takeProbe(free); len(batch) > 0 && d.probeEnding == nil {
			d.probeEnding = make(chan struct{})
		}
	} else if d.calls >= d.ramp.width {
		return nil, nil // Another goroutine has taken the last slot.
	} else if batch = d.fill(free); len(batch) > 0 {
		d.calls++
	}
	if len(batch) == 0 {
		// Handlers wait for the lock during a search, so do not search a long list of
		// blocked tasks at each arrival.
		d.searchAt = now.Add(min(time.Duration(1+d.fresh.Len()+d.backlog.Len())*searchPause, sweepEvery))
	}
	for _, t := range batch {
		for key := range t.EachKey {
			d.busyKeys[key], keys = true, append(keys, key)
		}
		if key := t.OrderKey(); key != "" {
			if d.busyKeys[key], keys = true, append(keys, key); !t.Leased() {
				d.inlineUntil[key] = callEnds.Add(writeMargin)
			}
		}
	}
	return batch, keys
}

// fill takes the first free task and all that may share its call. Tasks of a split
// batch only join others with the same limit, so that a task that fails every
// batch delays no new ones.
func (d *Dispatcher) fill(free func(*model.Task) bool) []*model.Task {
	first, second := &d.fresh, &d.backlog
	if d.batches++; d.batches%backlogTurn == 0 {
		first, second = second, first
	}
	room, n, bytes, limit := d.sizer.size, 0, 0, 0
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

// takeProbe takes the task that is least likely to make a probe fail, and that
// costs least if the probe gets no answer.
func (d *Dispatcher) takeProbe(free func(*model.Task) bool) []*model.Task {
	penalty := func(t *model.Task) int {
		p := min(t.Attempts, 1)
		if t.Has(bundle.NoResend) {
			p += 8
		}
		if i := slices.Index(d.probed, t.ID); i >= 0 {
			p += (maxProbed + 1) << 4 / (len(d.probed) - i)
		}
		return p
	}
	var best *model.Task
	var from *model.List
	var passed passedOver
	for _, list := range []*model.List{&d.backlog, &d.fresh} {
		for t := range list.All() {
			if free(t) && !passed.blocks(t) && (best == nil || penalty(t) < penalty(best)) {
				best, from = t, list
			}
			passed.add(t)
		}
	}
	if best == nil {
		return nil
	}
	d.probed = append(slices.DeleteFunc(d.probed, func(id string) bool { return id == best.ID }), best.ID)
	d.probed = d.probed[max(len(d.probed)-maxProbed, 0):]
	return from.Remove(func(t *model.Task) bool { return t == best })
}

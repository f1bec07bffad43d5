package dispatch

import (
	"time"

	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// firstReady returns a free task whose batch is full or has lingered enough. If there is
// none, it sets when to look again. The mutex must be held.
func (d *Dispatcher) firstReady(lists [2]*model.List, free func(*model.Task) bool, now time.Time) *model.Task {
	type batch struct{ tasks, bytes int }
	filling := map[model.PartitionID]batch{}
	var passed passedOver
	var next time.Time
	for _, list := range lists {
		for t := range list.All() {
			if !free(t) || passed.blocks(t) {
				passed.add(t)
				next = syncx.Earliest(next, now.Add(sweepEvery)) // Time alone may free it.
				continue
			}
			b, until := filling[t.Partition], d.lingersUntil(t, now)
			b.tasks, b.bytes = b.tasks+1, b.bytes+len(t.Payload)
			if !now.Before(until) || b.tasks >= d.endpointOf(t).sizer.size || b.bytes >= maxBatchBytes {
				return t
			}
			filling[t.Partition], next = b, syncx.Earliest(next, until)
		}
	}
	d.idleUntil = next
	return nil
}

// lingersUntil returns until when a task waits for others to share its call. That time runs
// from the start of its budget or, for a leased task, of its age, so a backlog does not linger.
func (d *Dispatcher) lingersUntil(t *model.Task, now time.Time) time.Time {
	s := d.cfg.Service
	if s.Linger == 0 || d.expediters > 0 || t.BatchLimit > 0 {
		return now
	}
	if !t.Leased() {
		return t.StartBy.Add(s.Timeout - s.Budget + s.Linger)
	}
	if since := time.UnixMilli(t.Since); since.Sub(now) < clockSkew {
		return since.Add(s.Linger)
	}
	return now
}

// clockSkew is how far ahead the clock of the process that deferred a task may be, for the task to linger.
const clockSkew = 100 * time.Millisecond

// Expedite adds delta to the flushes and stops that wait. While there are any, no task lingers.
func (d *Dispatcher) Expedite(delta int) {
	if d.cfg.Service.Linger == 0 {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.expediters, d.idleUntil, d.searchAt = d.expediters+delta, time.Time{}, time.Time{}
	syncx.Signal(d.wake)
}

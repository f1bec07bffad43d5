package order

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// maxMergeBytes bounds the tasks that wait to be merged. Past it, the newer half is stored again.
const maxMergeBytes = 32 << 20

// position is a place in the order of [bundle.Compare].
type position struct {
	since, stamp int64
	priority     int
}

func positionOf(t *bundle.Task) position { return position{t.Since, t.Stamp, t.Priority} }

// startOf returns the position before all tasks of a millisecond.
func startOf(t time.Time) position { return position{since: t.UnixMilli(), stamp: math.MinInt64} }

func (p position) compare(q position) int {
	return cmp.Or(cmp.Compare(p.since, q.since), cmp.Compare(p.stamp, q.stamp), cmp.Compare(p.priority, q.priority))
}

func (p position) after(q position) bool { return p.compare(q) > 0 }

func earlier(p, q position) position {
	if p.after(q) {
		return q
	}
	return p
}

// step loads the next entries, and dispatches the tasks that nothing older can
// precede. It returns when the next step is due, or false if the turn is over.
func (t *turn) step(ctx context.Context) (next time.Duration, ok bool) {
	room, before := t.room(), t.cfg.Dispatcher.Snapshot()
	if room <= 0 || !before.LeasedWritten { // The log does not show those tasks yet.
		return stepEvery, true
	}
	v := t.survey(ctx)
	if !slices.Equal(v.readable(), t.logs) {
		return 0, false
	}
	wakeAt := t.unblock(v.at)
	found, err := t.load(ctx, startOf(t.horizon(v, t.logs)), room)
	if err != nil {
		return 0, false
	}
	dispatched := t.dispatch(found.horizon, before)
	switch {
	case found.more && (dispatched || found.read):
		return 0, true
	case found.more || found.read || len(t.loaded) > 0:
		return stepEvery, true
	}
	return time.Until(wakeAt), true
}

// unblock ends the blocks that are over, and returns when the next step is due if nothing arrives.
// It clears a block together with its skipped entries, so that newer ones cannot overtake them.
func (t *turn) unblock(now time.Time) (next time.Time) {
	maps.DeleteFunc(t.blocked, func(_ string, until time.Time) bool { return !until.After(now) })
	next = t.renewed.Add(renewEvery)
	for e, s := range t.skipped {
		if s.blockedUntil.After(now) {
			next = syncx.Earliest(next, s.blockedUntil)
		} else if !s.blockedUntil.IsZero() {
			delete(t.skipped, e)
		}
	}
	return next
}

// room returns how many more tasks the dispatcher should get.
func (t *turn) room() int {
	room := max(2*t.cfg.Service.TasksInCalls(), 1000) + len(t.merging)
	for _, lease := range t.loaded {
		room -= lease.Left()
	}
	return room
}

// blockedUntil reports whether a task must wait, and for how long.
func (t *turn) blockedUntil(task *bundle.Task, now time.Time) (time.Time, bool) {
	e := task.Optional()
	if e.OrderKey == "" {
		return time.UnixMilli(e.NotBefore), e.NotBefore > now.UnixMilli()
	}
	until, blocked := t.blocked[e.OrderKey]
	return until, blocked
}

// dispatch passes on the tasks up to the horizon, and stores those of blocked keys
// again. It reports whether there were any.
func (t *turn) dispatch(horizon position, before model.Departures) bool {
	var send, store []*model.Task
	now, n := time.Now(), 0
	for ; n < len(t.merging) && !positionOf(&t.merging[n].Task).after(horizon); n++ {
		task := t.merging[n]
		if until, blocked := t.blockedUntil(&task.Task, now); blocked {
			task.Postpone(until)
			store = append(store, task)
		} else {
			send = append(send, task)
		}
	}
	rest, bytes := t.merging[n:], 0
	for _, task := range rest {
		bytes += task.MemSize()
	}
	if bytes > maxMergeBytes {
		rest, store = rest[:len(rest)/2], append(store, rest[len(rest)/2:]...)
	}
	if !t.cfg.Dispatcher.AddInOrder(send, store, before) {
		return false
	}
	t.merging = slices.Delete(t.merging, n+len(rest), len(t.merging))
	t.merging = slices.Delete(t.merging, 0, n)
	return n > 0
}

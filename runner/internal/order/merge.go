package order

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

const (
	// listAhead is how many entries a step lists beyond those that it knows.
	listAhead = 128
	// maxSkipped bounds the entries that wait for failed tasks. Past it, the whole log waits.
	maxSkipped = 10_000
	// maxMergeBytes bounds the tasks that wait to be merged. Past it, the newer half is stored again.
	maxMergeBytes = 32 << 20
)

// step loads the next entries, and dispatches the tasks that nothing older can
// precede. It returns when the next step is due, or false if the turn is over.
func (t *turn) step(ctx context.Context) (next time.Duration, ok bool) {
	room := t.room()
	t.mu.Lock()
	writes := t.leasedWrites
	t.mu.Unlock()
	if room <= 0 || t.leasedUnwritten.Load() > 0 { // The log does not show those tasks yet.
		return stepEvery, true
	}
	v := t.survey(ctx)
	if log, found := v.readable(); !found || log != t.log {
		return 0, false
	}
	expired := func(_ string, until time.Time) bool { return !until.After(v.at) }
	maps.DeleteFunc(t.blocked, expired)
	maps.DeleteFunc(t.skipped, expired)

	horizon, more, err := t.load(ctx, t.horizon(v, t.log), room)
	if err != nil {
		return 0, false
	}
	progressed := t.dispatch(horizon, writes)
	switch {
	case more && progressed:
		return 0, true
	case more || len(t.loaded) > 0:
		return stepEvery, true
	}
	wakeAt := v.at.Add(renewEvery)
	for _, until := range t.skipped {
		wakeAt = syncx.Earliest(wakeAt, until)
	}
	return time.Until(wakeAt), true
}

// room returns how many more tasks the dispatcher should get.
func (t *turn) room() int {
	room := max(2*t.cfg.Service.TasksInCalls(), 1000) + len(t.merging)
	for _, lease := range t.loaded {
		room -= lease.Left()
	}
	return room
}

// load reads the first entries that are older than the horizon, up to about room tasks.
// It returns the time before which every task that may be sent is loaded, and
// whether the log has further entries to load.
func (t *turn) load(ctx context.Context, horizon time.Time, room int) (_ time.Time, more bool, _ error) {
	limit := len(t.loaded) + len(t.skipped) + listAhead
	entries, err := t.log.Entries(ctx, limit)
	if err != nil {
		return horizon, false, err
	}
	if more = len(entries) == limit; more {
		horizon = syncx.Earliest(horizon, entries[limit-1].Oldest)
	}
	var ids []string
	for _, e := range entries {
		if _, skipped := t.skipped[e.ID]; skipped || t.loaded[e.ID] != nil {
			continue
		}
		if room <= 0 || e.Oldest.After(horizon) || len(t.skipped) >= maxSkipped {
			horizon, more = syncx.Earliest(horizon, e.Oldest), true
			break
		}
		ids, room = append(ids, e.ID), room-e.Tasks
	}
	if len(ids) == 0 {
		return horizon, more, nil
	}
	data, err := t.log.Fetch(ctx, ids)
	if err != nil {
		return horizon, false, err
	}
	for i, id := range ids {
		t.open(ctx, id, data[i])
	}
	slices.SortStableFunc(t.merging, model.Compare)
	return horizon, more, nil
}

// open adds an entry's tasks to those that are being merged, unless all are blocked.
func (t *turn) open(ctx context.Context, id string, data []byte) {
	stored, err := bundle.Decode(data)
	if err != nil {
		if data == nil || t.cfg.Unreadable(ctx, data, t.log.Durable(), err) == nil {
			t.undeleted[t.log] = append(t.undeleted[t.log], id)
			syncx.Signal(t.done)
		}
		t.skipped[id] = time.Now().Add(backend.LaterDelay)
		return
	}
	t.cfg.Derive(ctx, stored)
	now := time.Now()
	for i := range stored {
		e := stored[i].Optional()
		if until := time.UnixMilli(e.NotBefore); e.OrderKey != "" && until.After(now) && until.After(t.blocked[e.OrderKey]) {
			t.blocked[e.OrderKey] = until
		}
	}
	var first time.Time
	for i := range stored {
		until, blocked := t.blockedUntil(&stored[i], now)
		if !blocked {
			lease := model.NewLease(len(stored), t.log.Durable(), t.cfg.Released)
			lease.Wake, t.loaded[id] = t.done, lease
			t.merging = append(t.merging, lease.Tasks(t.cfg.Service, stored)...)
			return
		}
		first = syncx.Earliest(first, until)
	}
	t.skipped[id] = first
}

// blockedUntil reports whether a task must wait, and for how long. A key stays
// blocked until a step has unblocked it along with the entries that were skipped for it.
func (t *turn) blockedUntil(task *bundle.Task, now time.Time) (time.Time, bool) {
	e := task.Optional()
	if e.OrderKey == "" {
		return time.UnixMilli(e.NotBefore), e.NotBefore > now.UnixMilli()
	}
	until, blocked := t.blocked[e.OrderKey]
	return until, blocked
}

// dispatch passes on the tasks from before the horizon, and stores those of blocked
// keys again. It does nothing if a leased task has left for the log since writes was read.
func (t *turn) dispatch(horizon time.Time, writes int) (progressed bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if writes != t.leasedWrites {
		return false
	}
	var send, setAside []*model.Task
	now, n, bytes := time.Now(), 0, 0
	for ; n < len(t.merging) && t.merging[n].Since < horizon.UnixMilli(); n++ {
		task := t.merging[n]
		if until, blocked := t.blockedUntil(&task.Task, now); blocked {
			task.Postpone(until)
			setAside = append(setAside, task)
		} else {
			send = append(send, task)
		}
	}
	t.merging = slices.Delete(t.merging, 0, n)
	if len(setAside) > 0 {
		t.cfg.Write(t.withdraw(setAside, false))
	}
	if len(send) > 0 {
		t.cfg.Dispatcher.AddLeased(send)
	}
	for _, task := range t.merging {
		bytes += task.MemSize()
	}
	if half := len(t.merging) / 2; bytes > maxMergeBytes {
		t.cfg.Write(t.withdraw(t.merging[half:], false))
		t.merging = slices.Delete(t.merging, half, len(t.merging))
	}
	return n > 0
}

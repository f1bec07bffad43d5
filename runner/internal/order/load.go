package order

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/internal/smallsort"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

const (
	// listAhead is how many entries a step lists beyond those that it knows.
	listAhead = 128
	// Every step lists the skipped entries again. So above maxSmall small ones, they are
	// stored again as full bundles, up to packAtOnce of them.
	maxSmall   = 32
	packAtOnce = 1024
	// defaultMaxSkipped bounds the skipped entries. Past it, the whole log waits.
	defaultMaxSkipped = 100_000
)

// summary is what a turn remembers of a skipped entry.
type summary struct {
	// first is the position of its oldest task. A log sorts only by the millisecond,
	// which thousands of entries share if their tasks were scheduled for one time.
	first position
	// blockedUntil is zero unless all its tasks wait for failed ones.
	blockedUntil time.Time
	small        bool
}

// candidate is an entry that may have tasks to send. None is before first.
type candidate struct {
	entry
	first position
	tasks int
}

// loading is the result of [turn.load].
type loading struct {
	// horizon is the position up to which every task that may be sent is loaded.
	horizon position
	// more says that the logs have further entries to load, and read that some were read.
	more, read bool
}

// load reads the first entries up to the horizon, with about room tasks.
func (t *turn) load(ctx context.Context, horizon position, room int) (found loading, _ error) {
	candidates, found, err := t.list(ctx, horizon)
	if err != nil {
		return found, err
	}
	var next []entry
	overLimit := false
	for _, c := range candidates {
		_, known := t.skipped[c.entry]
		if overLimit = !known && len(t.skipped) >= t.maxSkipped; overLimit || room <= 0 || c.first.after(found.horizon) {
			found.horizon, found.more = earlier(found.horizon, c.first), true
			break
		}
		next, room = append(next, c.entry), room-c.tasks
	}
	t.overLimit.Store(overLimit)
	if found.read = len(next) > 0; !found.read {
		return found, nil
	}
	err = t.fetch(ctx, next, func(e entry, stored []bundle.Task) {
		if s := t.summarize(stored); !s.blockedUntil.IsZero() || s.first.after(found.horizon) {
			t.skipped[e] = s
		} else {
			t.merging = append(t.merging, t.take(e, stored)...)
		}
	})
	slices.SortStableFunc(t.merging, model.Compare)
	if err == nil {
		err = t.pack(ctx)
	}
	return found, err
}

// list returns the first entries that are neither loaded nor blocked, oldest first.
func (t *turn) list(ctx context.Context, horizon position) (candidates []candidate, found loading, _ error) {
	found.horizon = horizon
	limit, listed := len(t.loaded)+2*len(t.skipped)+listAhead, make(map[entry]bool, len(t.skipped))
	for _, log := range t.logs {
		entries, err := log.Entries(ctx, limit)
		if err != nil {
			return nil, found, err
		}
		if len(entries) == limit {
			found.horizon, found.more = earlier(found.horizon, startOf(entries[limit-1].Oldest)), true
		}
		for _, e := range entries {
			c := candidate{entry{log, e.ID}, startOf(e.Oldest), e.Tasks}
			s, skipped := t.skipped[c.entry]
			if skipped {
				c.first, listed[c.entry] = s.first, true
			}
			if t.loaded[c.entry] == nil && s.blockedUntil.IsZero() {
				candidates = append(candidates, c)
			}
		}
	}
	if !found.more { // The others were purged.
		maps.DeleteFunc(t.skipped, func(e entry, _ summary) bool { return !listed[e] })
	}
	smallsort.Func(candidates, func(a, b candidate) int { return a.first.compare(b.first) })
	return candidates, found, nil
}

// fetch passes the tasks of each entry to open, except for the entries that cannot be decoded.
func (t *turn) fetch(ctx context.Context, entries []entry, open func(entry, []bundle.Task)) error {
	for _, log := range t.logs {
		var ids []string
		for _, e := range entries {
			if e.log == log {
				ids = append(ids, e.id)
			}
		}
		if len(ids) == 0 {
			continue
		}
		data, err := log.Fetch(ctx, ids)
		if err != nil {
			return err
		}
		for i, id := range ids {
			if stored, err := bundle.Decode(data[i]); err != nil {
				t.unreadable(ctx, entry{log, id}, data[i], err)
			} else {
				t.cfg.Derive(ctx, stored)
				open(entry{log, id}, stored)
			}
		}
	}
	return nil
}

func (t *turn) unreadable(ctx context.Context, e entry, data []byte, why error) {
	if data == nil || t.cfg.Unreadable(ctx, data, e.log.Durable(), why) == nil {
		t.undeleted[e.log] = append(t.undeleted[e.log], e.id)
		syncx.Signal(t.done)
	}
	t.skipped[e] = summary{blockedUntil: time.Now().Add(backend.LaterDelay)}
}

// summarize blocks the keys of an entry's tasks that wait for a retry, and describes the entry.
func (t *turn) summarize(stored []bundle.Task) summary {
	s, now, size := summary{first: positionOf(&stored[0])}, time.Now(), 0
	for i := range stored {
		task, e := &stored[i], stored[i].Optional()
		s.first, size = earlier(s.first, positionOf(task)), size+task.Size()
		if until := time.UnixMilli(e.NotBefore); e.OrderKey != "" && until.After(now) && until.After(t.blocked[e.OrderKey]) {
			t.blocked[e.OrderKey] = until
		}
	}
	s.small = size < model.MinBundleBytes/4
	for i := range stored {
		until, blocked := t.blockedUntil(&stored[i], now)
		if !blocked {
			s.blockedUntil = time.Time{}
			break
		}
		s.blockedUntil = syncx.Earliest(s.blockedUntil, until)
	}
	return s
}

// take leases an entry's tasks.
func (t *turn) take(e entry, stored []bundle.Task) []*model.Task {
	lease := model.NewLease(len(stored), e.log.Durable(), t.cfg.Released)
	lease.Wake, lease.Tenure, t.loaded[e] = t.done, &t.tenure, lease
	delete(t.skipped, e)
	return t.cfg.Service.Tasks(stored, lease)
}

// pack stores the small skipped entries again as full bundles, if there are many.
func (t *turn) pack(ctx context.Context) error {
	var small []entry
	for e, s := range t.skipped {
		if s.small && len(small) < packAtOnce {
			small = append(small, e)
		}
	}
	if len(small) <= maxSmall {
		return nil
	}
	var tasks []*model.Task
	err := t.fetch(ctx, small, func(e entry, stored []bundle.Task) { tasks = append(tasks, t.take(e, stored)...) })
	t.cfg.Dispatcher.Store(tasks)
	return err
}

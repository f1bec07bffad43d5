package breaker

import (
	"maps"
	"slices"
	"time"
)

const (
	pollInterval = 500 * time.Millisecond
	// watchedPollInterval serves a store that announces its changes. The poll
	// then finds only what it missed, such as a record deleted by hand.
	watchedPollInterval = time.Second
)

// run keeps the link's breakers in step with the store until the registry closes.
func (l *link) run() {
	var poll <-chan time.Time
	if l.polled() {
		interval := pollInterval
		if _, ok := l.store.(Watcher); ok {
			interval = watchedPollInterval
		}
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		poll = ticker.C
	}
	for {
		select {
		case <-l.registry.ctx.Done():
			return
		case <-poll:
			l.refresh(l.views(nil))
			l.flush(l.registry.patience())
		case <-l.batchFull:
			for _, v := range l.views(nil) {
				if v.breaker.batched.Load() >= v.snapshot.batchLimit {
					v.breaker.flushBatch()
				}
			}
		case <-l.wake:
			// While the store is away, only the poll tries it.
			if l.usable() || l.inMemory {
				if stale := l.takeStale(); len(stale) > 0 {
					l.refresh(l.views(stale))
				}
				l.check(l.saveHistory(l.registry.ctx, l.registry.patience()))
			}
		}
	}
}

// watch passes on the store's announcements. Its errors need no report: the
// poll covers for it, and notices an outage.
func (l *link) watch(w Watcher) {
	ctx := l.registry.ctx
	for ctx.Err() == nil {
		_ = contain(func() error { return w.Watch(ctx, l.markStale) })
		select {
		case <-ctx.Done():
		case <-time.After(watchedPollInterval):
		}
	}
}

// refresh reads the given breakers, and writes back what they learnt during an
// outage. If all of that works and the store is quick, the outage is over.
func (l *link) refresh(views map[string]view) {
	r := l.registry
	wasDegraded, start := l.degraded.Load(), time.Now()
	readings, err := l.read(r.ctx, r.patience(), slices.Collect(maps.Keys(views)))
	if !l.check(err) {
		return
	}
	quick := time.Since(start) <= r.storeTimeout

	for name, v := range views {
		if !v.breaker.observe(v.snapshot, readings[name]) {
			continue
		}
		base := v.breaker.snap.Load()
		c, err := v.breaker.exchange(r.ctx, r.patience(), base, nil)
		if !l.check(err) {
			return
		}
		v.breaker.replace(base, c.next)
		r.log.Info("breaker state written back to the store", "breaker", name, "state", c.next.state.State, "forced", c.next.state.Forced)
	}
	if wasDegraded && quick && l.check(l.saveHistory(r.ctx, r.patience())) {
		l.heal()
	}
}

// flush writes the successes and the history that wait in memory.
func (l *link) flush(timeout time.Duration) {
	for _, v := range l.views(nil) {
		if v.breaker.batched.Load() > 0 {
			v.breaker.flushBatch()
		}
	}
	if l.usable() {
		l.check(l.saveHistory(l.registry.ctx, timeout))
	}
}

// check degrades the link if err is not nil, and reports whether all is well.
func (l *link) check(err error) bool {
	if err != nil {
		l.fail(err)
	}
	return err == nil
}

// A view is a breaker with its snapshot from before a read, by which a reading
// that was overtaken on its way can be told.
type view struct {
	breaker  *Breaker
	snapshot *snapshot
}

// views returns the views of the named breakers, or of all if only is nil.
func (l *link) views(only map[string]bool) map[string]view {
	l.mu.Lock()
	defer l.mu.Unlock()
	views := make(map[string]view)
	for name, b := range l.breakers {
		if only == nil || only[name] {
			views[name] = view{b, b.snap.Load()}
		}
	}
	return views
}

// markStale has the named breakers read again soon, or all if none is named.
func (l *link) markStale(names ...string) {
	l.mu.Lock()
	if len(names) == 0 {
		names = slices.Collect(maps.Keys(l.breakers))
	}
	for _, name := range names {
		if l.breakers[name] != nil {
			l.stale[name] = true
		}
	}
	l.mu.Unlock()
	signal(l.wake)
}

func (l *link) takeStale() map[string]bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	stale := l.stale
	l.stale = make(map[string]bool)
	return stale
}

// signal wakes the link's goroutine without waiting for it.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

package breaker

import (
	"maps"
	"slices"
	"time"
)

const (
	pollInterval = 500 * time.Millisecond
	// watchedPollInterval applies to a store that announces its changes. The poll
	// then finds only unannounced changes, such as a record deleted by hand.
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
			l.flush(l.registry.backgroundTimeout())
		case <-l.batchFull:
			for _, v := range l.views(nil) {
				if v.breaker.batched.Load() >= v.snapshot.batchLimit {
					v.breaker.flushBatch()
				}
			}
		case <-l.wake:
			// While the store is unavailable, only the poll tries it.
			if l.usable() || l.inMemory {
				if stale := l.takeStale(); len(stale) > 0 {
					l.refresh(l.views(stale))
				}
				l.check(l.saveHistory(l.registry.ctx, l.registry.backgroundTimeout()))
			}
		}
	}
}

// watch marks breakers stale as the store announces changes. It ignores errors,
// because the poll also finds those changes, and reports an outage.
func (l *link) watch(w Watcher) {
	ctx := l.registry.ctx
	for ctx.Err() == nil {
		_ = catchPanic(func() error { return w.Watch(ctx, l.markStale) })
		select {
		case <-ctx.Done():
		case <-time.After(watchedPollInterval):
		}
	}
}

// refresh reads the given breakers, and writes back the changes that they made
// during an outage. If all of that works and the store is quick, the outage is over.
func (l *link) refresh(views map[string]view) {
	r := l.registry
	wasDegraded, start := l.degraded.Load(), time.Now()
	readings, err := l.read(r.ctx, r.backgroundTimeout(), slices.Collect(maps.Keys(views)))
	if !l.check(err) {
		return
	}
	quick := time.Since(start) <= r.storeTimeout

	for name, v := range views {
		if !v.breaker.observe(v.snapshot, readings[name]) {
			continue
		}
		base := v.breaker.snap.Load()
		c, err := v.breaker.applyInStore(r.ctx, r.backgroundTimeout(), base, nil)
		if !l.check(err) {
			return
		}
		v.breaker.replace(base, c.next)
		r.log.Info("breaker state written back to the store", "breaker", name, "state", c.next.state.State, "forced", c.next.state.Forced)
	}
	if wasDegraded && quick && l.check(l.saveHistory(r.ctx, r.backgroundTimeout())) {
		l.markHealthy()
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

// check reports whether err is nil, and otherwise marks the store unavailable.
func (l *link) check(err error) bool {
	if err != nil {
		l.fail(err)
	}
	return err == nil
}

// A view is a breaker with its snapshot from before a read. If the snapshot has
// changed when the read returns, the read's result is out of date.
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

// markStale schedules a read of the named breakers, or of all if none is named.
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

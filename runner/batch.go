package runner

import (
	"time"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
)

const (
	batchBytes = 2 << 20
	// Fresh tasks go first, except in every backlogTurn-th batch.
	backlogTurn = 4
	// searchRest is the rest, for each waiting task, after a search that found nothing.
	searchRest = 50 * time.Microsecond
)

// takeBatch takes the tasks for the next call out of the lane, and, unless it is
// a probe, a sender with them.
func (l *lane) takeBatch(probe bool) []*task {
	now := time.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	free := func(t *task) bool {
		// Tasks under one key are never in two calls at once, where the older
		// could overtake the newer.
		for key := range t.EachKey {
			if l.busyKeys[key] {
				return false
			}
		}
		return !l.closed && !now.After(t.until)
	}
	var batch []*task
	if probe {
		l.ramp.restart()
		batch = l.takeProbe(free)
	} else if batch = l.fill(free); len(batch) > 0 {
		l.senders++
	}
	if len(batch) == 0 {
		// A search holds up handlers, so a long line behind one busy key must not
		// be walked at each arrival. The rest grows with the line.
		l.searchAt = now.Add(min(time.Duration(1+l.fresh.len+l.backlog.len)*searchRest, sweepEvery))
	}
	for _, t := range batch {
		for key := range t.EachKey {
			l.busyKeys[key] = true
		}
	}
	return batch
}

// fill takes the first free task and all that may travel with it. Tasks that were
// split off keep to their own kind, so that a poisonous one taints no others.
func (l *lane) fill(free func(*task) bool) []*task {
	first, second := &l.fresh, &l.backlog
	if l.batches++; l.batches%backlogTurn == 0 {
		first, second = second, first
	}
	room, n, bytes, limit := l.BatchSize, 0, 0, 0
	choose := func(t *task) choice {
		switch {
		case n >= room || bytes >= batchBytes:
			return stop
		case !free(t) || n > 0 && t.BatchLimit != limit:
			return skip
		case t.BatchLimit > 0:
			limit, room = t.BatchLimit, min(room, t.BatchLimit)
		}
		n++
		bytes += len(t.Payload)
		return pick
	}
	batch := make([]*task, 0, min(room, first.len+second.len))
	return second.extract(first.extract(batch, choose), choose)
}

// takeProbe takes the task that is least likely to be the reason why a probe
// fails, and least costly to lose if it does.
func (l *lane) takeProbe(free func(*task) bool) []*task {
	penalty := func(t *task) int {
		p := 2*t.probes + min(t.Attempts, 1)
		if t.Has(bundle.NoResend) {
			p += 8
		}
		if t.ID == l.lastProbe {
			p += 1 << 30
		}
		return p
	}
	var best *task
	var from *waitlist
	for _, list := range []*waitlist{&l.backlog, &l.fresh} {
		for t := range list.all() {
			if free(t) && (best == nil || penalty(t) < penalty(best)) {
				best, from = t, list
			}
		}
	}
	if best == nil {
		return nil
	}
	l.lastProbe = best.ID
	return from.remove(func(t *task) bool { return t == best })
}

package dispatch

import (
	"time"

	"github.com/postlude-dev/postlude/runner/internal/model"
)

// A process leases only so much of the queue. So the tasks that wait for their own
// partition are set aside: stored with a delay, to let those behind them be read.

const (
	// keepCalls is for how many calls in each of its slots a slow partition's tasks stay in memory.
	keepCalls = 8
	// maxAside bounds the delay, as that of a retry is bounded. A longer cooldown takes several.
	maxAside = 10 * time.Minute
)

// setAside stores the tasks of open partitions, and the long backlogs of slow ones. It
// returns when to do so again, or zero if no task waits.
func (d *Dispatcher) setAside() time.Time {
	if d.partitions == nil {
		return time.Time{}
	}
	now := time.Now()
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.fresh.Len()+d.backlog.Len() == 0 {
		return time.Time{}
	}
	if !now.Before(d.asideAt) {
		d.asideAt = now.Add(sweepEvery)
		if d.setAsideOpen(now)+d.setAsideSlow(now) > 0 {
			d.cfg.OnSetAside()
		}
	}
	return d.asideAt
}

func (d *Dispatcher) setAsideOpen(now time.Time) int {
	refused := func(t *model.Task) bool {
		p := d.partitions.of(t)
		if p == nil || !now.Before(p.reopens) {
			return false
		}
		t.Due = model.NextSecond(now.Add(min(p.reopens.Sub(now), maxAside)))
		return true
	}
	tasks := append(d.backlog.Remove(refused), d.fresh.Remove(refused)...)
	d.requeueOrDrop(model.ReasonOpen, tasks)
	return len(tasks)
}

func (d *Dispatcher) setAsideSlow(now time.Time) int {
	waiting := map[*partition]int{}
	tasks := d.backlog.Remove(func(t *model.Task) bool {
		p := d.partitions.of(t)
		switch {
		case p == nil || p.callTime(now) < slowCall:
			return false
		case p.hangs && d.partitions.admits(t, d.pace.Limit(), now):
			return false // Its next call may show that it has recovered.
		case d.cfg.Service.Ordered && !p.hangs:
			return false // The task would take its whole key along, and leave the partition nothing to send.
		}
		atOnce := p.share(d.pace.Limit()) * p.sizer.size
		if waiting[p]++; waiting[p] <= keepCalls*atOnce {
			return false
		}
		longest := min(d.partitions.settings.Cooldown, maxAside)
		if d.cfg.Service.Ordered { // A key waits for the last of its tasks.
			longest = p.callTime(now)
		}
		t.Due = model.NextSecond(p.nextTurn(atOnce, longest, now))
		return true
	})
	d.store(tasks)
	return len(tasks)
}

// callTime returns how long the partition's calls take, going by the last and by the one under way.
func (p *partition) callTime(now time.Time) time.Duration {
	if p.calls == 0 {
		return p.took
	}
	return max(p.took, now.Sub(p.began))
}

// nextTurn returns when a task that is set aside should come back. Such tasks do so twice
// as fast as the partition takes them, so that it does not run out, and all within longest.
func (p *partition) nextTurn(atOnce int, longest time.Duration, now time.Time) time.Time {
	wait := max(p.asideUntil.Sub(now), 0) + p.callTime(now)/time.Duration(2*atOnce)
	p.asideUntil = now.Add(min(wait, longest))
	return p.asideUntil
}

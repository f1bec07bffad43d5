package dispatch

import (
	"container/list"
	"context"
	"log/slog"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

const (
	// A partition that works may have a quarter of the calls at once, and any other has one.
	// Those that hang have half of them between them.
	shareOfOne, shareOfHanging = 4, 2
	// slowCall is the time from which a call keeps other partitions waiting.
	slowCall = 250 * time.Millisecond
	// The most idle partitions that are remembered. The one that was idle longest is forgotten first.
	maxWorking, maxFailing = 2_000, 10_000
)

// partition is what this process knows of one endpoint of a service.
type partition struct {
	endpoint
	id model.PartitionID

	calls        int       // under way
	began, ended time.Time // of the latest call
	took         time.Duration
	works        bool      // the last call succeeded, and the breaker is closed
	hangs        bool      // the last call failed slowly
	open         bool      // until a probe has closed the breaker
	reopens      time.Time // the end of the cooldown
	asideUntil   time.Time // see [partition.nextTurn]
	idle         *list.Element
}

// share returns how many of the service's calls at once the partition may have.
func (p *partition) share(limit int) int {
	if !p.works {
		return 1
	}
	return max(limit/shareOfOne, 1)
}

// partitions holds the partitions that are in a call or were called lately. One that is
// missing counts as closed. The dispatcher's mutex guards it, and nil admits every call.
type partitions struct {
	service  *model.Service
	settings breaker.Settings
	breakers *breaker.Registry

	byID map[model.PartitionID]*partition
	// The idle ones, longest idle first. They are apart so that no number of working ones displaces an open one.
	working, failing list.List
	open             int
	hangingCalls     int
}

func newPartitions(s *model.Service, settings breaker.Settings) *partitions {
	breakers, _ := breaker.NewRegistry(breaker.Config{Logger: slog.New(slog.DiscardHandler)}) // It has nothing to refuse or to close.
	return &partitions{service: s, settings: settings, breakers: breakers, byID: map[model.PartitionID]*partition{}}
}

// of returns a task's partition, or nil if nothing is known of it.
func (ps *partitions) of(t *model.Task) *partition {
	if ps == nil {
		return nil
	}
	return ps.byID[t.Partition]
}

// admits reports whether a task's partition may have another of limit calls.
func (ps *partitions) admits(t *model.Task, limit int, now time.Time) bool {
	p := ps.of(t)
	return p == nil || !now.Before(p.reopens) && p.calls < p.share(limit) && (!p.hangs || ps.hangingCalls < max(limit/shareOfHanging, 1))
}

// partitionCall is a call's hold on its partition.
type partitionCall struct {
	*partition
	permit  breaker.Permit
	hanging bool // it counts in hangingCalls
}

// begin records a call with a task that was admitted.
func (ps *partitions) begin(t *model.Task, now time.Time) *partitionCall {
	p := ps.of(t)
	if p == nil {
		b, _ := ps.breakers.Detached(ps.service.Name, ps.settings) // The service's own breaker has these settings.
		p = &partition{id: t.Partition, endpoint: newEndpoint(ps.service, b)}
		ps.byID[p.id] = p
	} else if p.idle != nil {
		ps.working.Remove(p.idle) // It does nothing if the other list has it.
		ps.failing.Remove(p.idle)
	}
	if p.calls, p.began, p.idle = p.calls+1, now, nil; !p.works {
		p.took = 0 // It may have recovered.
	}
	if p.hangs {
		ps.hangingCalls++
	}
	// If another call is just opening the breaker, this one has the zero permit, and counts for nothing.
	permit, _ := p.breaker.Allow(context.Background())
	return &partitionCall{p, permit, p.hangs}
}

// answered records a result that the partition's breaker has read as outcome.
func (ps *partitions) answered(p *partition, r *model.Result, outcome breaker.Outcome, now time.Time) {
	status := p.breaker.Status()
	if ps.setOpen(p, status.State != breaker.Closed); status.OpensFor > 0 {
		p.reopens = now.Add(status.OpensFor)
		p.sizer.restart()
	}
	if len(r.Tasks) > 0 {
		failed := outcome != breaker.Success
		p.took, p.works, p.hangs = r.Took, !failed && !p.open, failed && (r.TimedOut || r.Took >= slowCall)
	}
}

func (ps *partitions) setOpen(p *partition, open bool) {
	switch {
	case open && !p.open:
		ps.open++
	case !open && p.open:
		ps.open--
	}
	p.open = open
}

// end records that a call is over.
func (ps *partitions) end(c *partitionCall, now time.Time) {
	if c.hanging {
		ps.hangingCalls--
	}
	switch c.calls, c.ended = c.calls-1, now; {
	case c.calls > 0:
	case c.works:
		c.idle = ps.working.PushBack(c.partition)
	default:
		c.idle = ps.failing.PushBack(c.partition)
	}
	ps.evict(now)
}

// evict forgets the idle partitions that are too many, and those whose breaker's state has expired.
func (ps *partitions) evict(now time.Time) {
	expired := now.Add(-max(ps.settings.MaxCooldown, ps.settings.Window) - ps.settings.StateTTLBuffer)
	trim := func(idle *list.List, most int) {
		for idle.Len() > 0 {
			p, _ := idle.Front().Value.(*partition)
			if idle.Len() <= most && p.ended.After(expired) {
				return
			}
			idle.Remove(p.idle)
			ps.setOpen(p, false)
			delete(ps.byID, p.id)
		}
	}
	trim(&ps.working, maxWorking)
	trim(&ps.failing, maxFailing)
}

// OpenPartitions counts the partitions whose breaker has opened and not closed again.
func (d *Dispatcher) OpenPartitions() int {
	if d.partitions == nil {
		return 0
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.partitions.evict(time.Now())
	return d.partitions.open
}

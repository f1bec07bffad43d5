package dispatch

import (
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// For an ordered service the dispatcher holds, of each key, the oldest tasks that
// have not been sent, in order. So when one leaves for the queue, the rest follow it.

// writeMargin is the time that a task whose call has failed needs to reach the queue.
const writeMargin = 500 * time.Millisecond

// withFollowers returns tasks that are on their way to the queue, oldest first, with
// the waiting ones that must go too: all fresh tasks, and the leased ones with the same
// keys. From now on fresh tasks pass on to the queue. The mutex must be held.
func (d *Dispatcher) withFollowers(leaving []*model.Task) []*model.Task {
	if !d.queueing {
		d.queueing = true
		syncx.Signal(d.beganQueueing)
	}
	d.stores++
	keys := map[string]bool{}
	for _, t := range leaving {
		if t.Leased() && t.OrderKey() != "" {
			keys[t.OrderKey()] = true
		}
	}
	all := slices.Concat(leaving, d.fresh.TakeAll())
	if len(keys) > 0 {
		all = append(all, d.backlog.Remove(func(t *model.Task) bool { return keys[t.OrderKey()] })...)
	}
	for _, t := range all {
		// The log's reader cannot see an earlier task that is being sent from memory.
		if until, inCall := d.inlineUntil[t.OrderKey()]; inCall {
			t.Postpone(until)
		}
		if !t.Due.IsZero() { // The log has no delays of its own.
			t.Postpone(t.Due)
			t.Due = time.Time{}
		}
		if t.Unwritten = &d.freshUnwritten; t.Leased() {
			t.Unwritten = &d.leasedUnwritten
			d.leasedStores++
		}
		t.Unwritten.Add(1)
	}
	slices.SortStableFunc(all, model.Compare)
	return all
}

// Snapshot returns what has left for the queue so far. Take it before reading the queue.
func (d *Dispatcher) Snapshot() model.Departures {
	d.mu.Lock()
	defer d.mu.Unlock()
	return model.Departures{
		Queueing: d.queueing, Stores: d.stores, LeasedStores: d.leasedStores,
		FreshWritten: d.freshUnwritten.Load() == 0, LeasedWritten: d.leasedUnwritten.Load() == 0,
	}
}

// BeganQueueing returns a channel that is signalled when fresh tasks begin to pass on to the queue.
func (d *Dispatcher) BeganQueueing() <-chan struct{} { return d.beganQueueing }

// SetBacklog takes what a reading of the queue found, and reports whether fresh tasks
// now pass on to the queue. They do until a reading finds it empty and cannot have missed a task.
func (d *Dispatcher) SetBacklog(found bool, before model.Departures) (queueing bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case found && !d.queueing:
		d.cfg.Service.Sink.Store(d.withFollowers(nil))
	case !found && before.FreshWritten && before.LeasedWritten && before.Stores == d.stores:
		d.queueing = false
	}
	return d.queueing
}

// AddInOrder takes tasks from the log, and stores those that must wait again. It does
// nothing and reports false if a leased task has left meanwhile, which these could overtake.
func (d *Dispatcher) AddInOrder(send, store []*model.Task, before model.Departures) bool {
	d.assign(send)
	d.mu.Lock()
	defer d.mu.Unlock()
	if before.LeasedStores != d.leasedStores {
		return false
	}
	d.addLeased(send)
	d.store(store)
	return true
}

// passedOver remembers the order keys of the tasks that a search has left in their
// list, so that it takes no later task of those keys.
type passedOver map[string]bool

func (p *passedOver) add(t *model.Task) {
	if key := t.OrderKey(); key != "" {
		if *p == nil {
			*p = passedOver{}
		}
		(*p)[key] = true
	}
}

func (p *passedOver) blocks(t *model.Task) bool { return len(*p) > 0 && (*p)[t.OrderKey()] }

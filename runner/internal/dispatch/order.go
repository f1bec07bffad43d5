package dispatch

import (
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/model"
)

// For an ordered service the dispatcher holds, of each key, the oldest tasks that
// have not been sent, in order. So when one leaves for the queue, the rest follow it.

// writeMargin is the time that a task whose call has failed needs to reach the queue.
const writeMargin = 500 * time.Millisecond

// Withdraw takes tasks of an ordered service that are on their way to the queue.
// It returns them, oldest first, with the waiting tasks that must follow them: all
// fresh tasks, and the leased ones with the same keys. From now on fresh tasks pass
// on to the queue. fromCall says that the tasks' own call has ended.
func (d *Dispatcher) Withdraw(leaving []*model.Task, fromCall bool) []*model.Task {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.queueing = true
	keys := map[string]bool{}
	for _, t := range leaving {
		if fromCall {
			delete(d.inlineUntil, t.OrderKey())
		}
		if t.Leased() && t.OrderKey() != "" {
			keys[t.OrderKey()] = true
		}
	}
	all := slices.Concat(leaving, d.fresh.TakeAll())
	if len(keys) > 0 {
		all = append(all, d.backlog.Remove(func(t *model.Task) bool { return keys[t.OrderKey()] })...)
	}
	for _, t := range all {
		// The queue's reader cannot see an earlier task that is being sent from memory.
		if until, inCall := d.inlineUntil[t.OrderKey()]; inCall {
			t.Postpone(until)
		}
	}
	slices.SortStableFunc(all, model.Compare)
	return all
}

// SendInline lets fresh tasks wait here again. The queue must be empty.
func (d *Dispatcher) SendInline() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.queueing = false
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

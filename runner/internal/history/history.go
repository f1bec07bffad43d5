// Package history records what became of the tasks that an operator may ask about:
// those with an id of the caller's, or with a reference such as an order's id.
// Each process appends one block a second to the queue's store, and a look-up
// reads them all. It keeps digests of ids, and no payload.
package history

import (
	"context"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

// The states of a task, beside the fates in package model.
const (
	Skipped   = "skipped"
	Queued    = "queued"
	Scheduled = "scheduled"
)

const (
	// maxWaiting bounds the tasks that wait to be recorded.
	maxWaiting = 100_000
	// blockTasks is about the most tasks in one block.
	blockTasks = 10_000
)

// There are two histories, each with its own size limit, so that a flood of other tasks
// does not push orders out.
var names = [2]string{"orders", "tasks"}

// Store keeps the blocks. Its methods are those of backend.Fleet.
type Store interface {
	AppendHistory(ctx context.Context, name string, block []byte, keep time.Duration) error
	ScanHistory(ctx context.Context, name string, visit func([]byte)) error
}

// Record is the state of one task.
type Record struct {
	Service, Kind, State, Reason string
	At, Due                      time.Time
}

// step is a change of state that several tasks share.
type step struct {
	Record
	tasks []task
}

type task struct {
	id, ref, kind string
}

// History is safe for concurrent use.
type History struct {
	store Store
	keep  time.Duration
	// missed counts the tasks of a service that could not be recorded.
	missed func(service string, n int)

	mu      sync.Mutex
	steps   [len(names)][]step
	waiting int
}

// New returns a history that keeps its records for the given time. A negative time turns it off.
func New(store Store, keep time.Duration, missed func(service string, n int)) *History {
	return &History{store: store, keep: keep, missed: missed}
}

// Add records that tasks of one service have reached r's state. It never blocks.
func (h *History) Add(r Record, tasks []*model.Task) {
	if h.keep < 0 {
		return
	}
	if r.At.IsZero() {
		r.At = time.Now()
	}
	if r.Reason == model.ReasonDuplicate { // See outcome.
		_, fresh := model.Partition(tasks, (*model.Task).Leased)
		h.Add(Record{State: Queued, At: r.At}, fresh)
	}
	var lists [len(names)][]task
	for i, t := range tasks {
		which, e := 1, t.Optional()
		if e.Ref != "" {
			which = 0
		} else if !t.Has(bundle.Named) {
			continue
		}
		if lists[which] == nil {
			lists[which] = make([]task, 0, len(tasks)-i)
		}
		lists[which] = append(lists[which], task{t.ID, e.Ref, e.Kind})
	}
	for which, list := range lists {
		if len(list) > 0 {
			r.Service = tasks[0].Service.Name
			h.buffer(which, step{r, list})
		}
	}
}

func (h *History) buffer(which int, s step) {
	h.mu.Lock()
	fits := h.waiting+len(s.tasks) <= maxWaiting
	if fits {
		h.steps[which], h.waiting = append(h.steps[which], s), h.waiting+len(s.tasks)
	}
	h.mu.Unlock()
	if !fits {
		h.missed(s.Service, len(s.tasks))
	}
}

// Flush stores what has been recorded. What the store does not take waits for the next call.
func (h *History) Flush(ctx context.Context) {
	h.mu.Lock()
	all := h.steps
	h.steps, h.waiting = [len(names)][]step{}, 0
	h.mu.Unlock()
	for which, steps := range all {
		for len(steps) > 0 {
			n := 0
			for tasks := 0; n < len(steps) && tasks < blockTasks; n++ {
				tasks += len(steps[n].tasks)
			}
			if h.store.AppendHistory(ctx, names[which], encode(steps[:n]), h.keep) != nil {
				break
			}
			steps = steps[n:]
		}
		for _, s := range steps {
			h.buffer(which, s)
		}
	}
}

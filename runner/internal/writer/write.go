package writer

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

// destination is what bundles must have in common to share a Put.
type destination struct {
	durable bool          // they must not go to memory
	tenure  *model.Tenure // they must not be stored after it
}

// groupKey is what tasks must have in common to share a bundle.
type groupKey struct {
	destination
	service *model.Service
	due     time.Time
	dead    bool
	leased  bool
}

func groupOf(t *model.Task) groupKey {
	return groupKey{
		destination: destination{durable: inCommit(t) || t.Leased() && t.Lease.Durable, tenure: t.Tenure()},
		service:     t.Service, due: t.Due, dead: t.Cause != nil, leased: t.Leased(),
	}
}

type group struct {
	groupKey
	tasks []*model.Task
}

// grouped returns the groups of tasks, in the order of each one's first task.
func grouped(tasks []*model.Task) (groups []group) {
	index := map[groupKey]int{}
	for len(tasks) > 0 {
		k, n := groupOf(tasks[0]), 1
		for n < len(tasks) && groupOf(tasks[n]) == k {
			n++
		}
		i, known := index[k]
		if !known {
			i, index[k], groups = len(groups), len(groups), append(groups, group{groupKey: k})
		}
		groups[i].tasks, tasks = append(groups[i].tasks, tasks[:n]...), tasks[n:]
	}
	return groups
}

// write stores tasks as bundles and dead letters. It returns those to try again.
// The first task's destination goes first: that of commits, unless older tasks must precede them.
func (w *Writer) write(ctx context.Context, tasks []*model.Task) (unwritten []*model.Task) {
	for groups := grouped(tasks); len(groups) > 0; {
		to := groups[0].destination
		unwritten = append(unwritten, w.writeTo(ctx, to, groups)...)
		groups = slices.DeleteFunc(groups, func(g group) bool { return g.destination == to })
	}
	return unwritten
}

// writeTo stores those of the groups that have the given destination.
func (w *Writer) writeTo(ctx context.Context, to destination, groups []group) (unwritten []*model.Task) {
	if to.tenure != nil { // The process may be frozen in the middle of the write.
		var cancel func()
		ctx, cancel = context.WithDeadline(ctx, to.tenure.Until())
		defer cancel()
	}
	began := time.Now()
	var bundles []*backend.Bundle
	contents := map[*backend.Bundle][]*model.Task{}
	for _, g := range groups {
		switch {
		case g.destination != to:
			continue
		case !to.tenure.Covers(began):
			giveUp(g.tasks)
			continue
		}
		if g.tasks = g.service.Sink.Sift(g.tasks); len(g.tasks) == 0 {
			continue
		}
		if g.service.Sink.Writing(ctx, g.tasks); g.dead {
			unwritten = append(unwritten, w.writeDead(ctx, g.tasks, to.durable)...)
			continue
		}
		for rest := g.tasks; len(rest) > 0; {
			b := g.pack(rest)
			bundles = append(bundles, b)
			contents[b], rest = rest[:b.Tasks], rest[b.Tasks:]
		}
	}

	refused, err := w.cfg.Queue.Put(ctx, bundles, to.durable)
	for _, b := range refused {
		unwritten = append(unwritten, refuseCommits(contents[b], err)...)
		delete(contents, b)
	}
	var stored []*model.Task
	for _, b := range bundles {
		stored = append(stored, contents[b]...)
	}
	for same := range model.ByService(stored) {
		same[0].Service.Sink.Written(ctx, same, began)
	}
	return unwritten
}

// pack encodes as many of the first tasks as fill one bundle.
func (k groupKey) pack(tasks []*model.Task) *backend.Bundle {
	var stored []*bundle.Task
	size, full, oldest := 0, k.service.BundleBytes(), tasks[0].Since
	for _, t := range tasks {
		if size >= full {
			break
		}
		stored = append(stored, &t.Task)
		size += t.Size()
		oldest = min(oldest, t.Since)
	}
	return &backend.Bundle{
		Service: k.service.Name, Data: bundle.Encode(stored), Tasks: len(stored),
		Oldest: time.UnixMilli(oldest), Due: k.due, Replaces: k.leased, Ordered: k.service.Ordered && k.due.IsZero(),
	}
}

// refuseCommits tells the callers that wait why their tasks were not stored, and returns the other tasks.
func refuseCommits(tasks []*model.Task, why error) []*model.Task {
	committed, others := model.Partition(tasks, inCommit)
	err := fmt.Errorf("%w: %w", model.ErrUnavailable, why)
	for _, t := range committed {
		t.Refuse(err)
	}
	return others
}

func (w *Writer) writeDead(ctx context.Context, tasks []*model.Task, durable bool) (unwritten []*model.Task) {
	if w.cfg.Dead.Add(ctx, tasks, durable) != nil {
		return tasks
	}
	for i, t := range tasks {
		model.End(tasks[i:i+1], model.Dead, t.Cause.Reason)
	}
	return nil
}

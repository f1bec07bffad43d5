package writer

import (
	"context"
	"fmt"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

// groupKey is what tasks must have in common to be stored together.
type groupKey struct {
	service *model.Service
	due     time.Time
	dead    bool
	leased  bool
	durable bool // they must not go to memory
}

func groupOf(t *model.Task) groupKey {
	return groupKey{
		service: t.Service, due: t.Due, dead: t.Cause != nil, leased: t.Leased(),
		durable: t.Commit != nil || t.Leased() && t.Lease.Durable,
	}
}

// write stores tasks as bundles and dead letters. It returns those to try again.
func (w *Writer) write(ctx context.Context, tasks []*model.Task) (unwritten []*model.Task) {
	var order []groupKey
	groups := map[groupKey][]*model.Task{}
	for len(tasks) > 0 {
		k, n := groupOf(tasks[0]), 1
		for n < len(tasks) && groupOf(tasks[n]) == k {
			n++
		}
		if groups[k] == nil {
			order = append(order, k)
		}
		groups[k], tasks = append(groups[k], tasks[:n]...), tasks[n:]
	}

	began := time.Now()
	bundles := map[bool][]*backend.Bundle{} // by whether they must be durable
	contents := map[*backend.Bundle][]*model.Task{}
	for _, k := range order {
		w.cfg.BeforeWrite(ctx, groups[k])
		if k.dead {
			unwritten = append(unwritten, w.writeDead(ctx, groups[k], k.durable)...)
			continue
		}
		for rest := groups[k]; len(rest) > 0; {
			b := k.pack(rest)
			bundles[k.durable] = append(bundles[k.durable], b)
			contents[b], rest = rest[:b.Tasks], rest[b.Tasks:]
		}
	}

	// The first task's kind goes first: commits, unless older tasks must precede them.
	first := len(order) > 0 && order[0].durable
	for _, durable := range []bool{first, !first} {
		refused, err := w.cfg.Put(ctx, bundles[durable], durable)
		for _, b := range refused {
			unwritten = append(unwritten, w.failCommits(contents[b], err)...)
			delete(contents, b)
		}
		stored := map[string][]*model.Task{}
		for _, b := range bundles[durable] {
			stored[b.Service] = append(stored[b.Service], contents[b]...)
		}
		for _, tasks := range stored {
			w.stored(ctx, tasks, began)
		}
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

func (w *Writer) stored(ctx context.Context, tasks []*model.Task, began time.Time) {
	if len(tasks) > 0 {
		w.cfg.AfterWrite(ctx, tasks, began)
	}
	for _, t := range tasks {
		t.Stored = true
		t.Release()
		if t.Commit != nil {
			t.Commit.Report(nil)
		}
	}
}

// failCommits drops the tasks whose callers wait, tells those callers why, and
// returns the other tasks.
func (w *Writer) failCommits(tasks []*model.Task, why error) []*model.Task {
	committed, others := model.Partition(tasks, func(t *model.Task) bool { return t.Commit != nil })
	w.cfg.Finish(committed, model.Dropped, model.ReasonNotStored)
	err := fmt.Errorf("%w: %w", model.ErrUnavailable, why)
	for _, t := range committed {
		t.Commit.Report(err)
	}
	return others
}

func (w *Writer) writeDead(ctx context.Context, tasks []*model.Task, durable bool) (unwritten []*model.Task) {
	if w.cfg.AddDead(ctx, tasks, durable) != nil {
		return tasks
	}
	for i, t := range tasks {
		w.cfg.Finish(tasks[i:i+1], model.Dead, t.Cause.Reason)
	}
	return nil
}

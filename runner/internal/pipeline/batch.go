package pipeline

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner/internal/keys"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

// Batch holds tasks whose caller waits until they are on a disk or in Redis. They are
// admitted and counted only by Commit, so a batch that is given up leaves no trace.
// It is not safe for concurrent use.
type Batch struct {
	process *Process
	pending
	cancellations []cancellation
	clocks        map[*model.Service]*keys.Clock // for backdated tasks
}

// cancellation is a call of [Pipeline.Cancel].
type cancellation struct {
	pipeline *Pipeline
	key      string
	version  int64
}

func (c cancellation) store() error {
	return c.pipeline.keys.Cancel(context.Background(), c.key, c.version) // The queue bounds each operation.
}

// precedes reports whether t was deferred under the key after the cancellation.
func (c cancellation) precedes(t *model.Task) bool {
	return t.Service == c.pipeline.Service && t.OwnKey() == c.key && t.Stamp > c.version
}

// join calls add with the batch in ctx, and reports false if none takes such work for this process.
func (p *Process) join(ctx context.Context, durable bool, add func(b *Batch, deferredAt time.Time)) (joined bool) {
	if caller := reqctx.BatchIn(ctx); caller != nil {
		caller.Offer(durable, func(tasks reqctx.Tasks, deferredAt time.Time) reqctx.Tasks {
			if tasks == nil {
				tasks = &Batch{process: p}
			}
			if b, ok := tasks.(*Batch); ok && b.process == p {
				add(b, deferredAt)
				joined = true
			}
			return tasks
		})
	}
	return joined
}

// Add adds a task. Unless deferredAt is zero, the task's version and its place in order are those of that time.
func (b *Batch) Add(t *model.Task, deferredAt time.Time) error {
	if err := b.roomFor(t); err != nil {
		return err
	}
	// A task that is only unique keeps a version of its own, so that it is a duplicate if it is added again.
	if !deferredAt.IsZero() && (t.Keys != "" || t.Optional().OrderKey != "") {
		if b.clocks == nil {
			b.clocks = map[*model.Service]*keys.Clock{}
		}
		if b.clocks[t.Service] == nil {
			b.clocks[t.Service] = new(keys.Clock)
		}
		t.SetStamp(b.clocks[t.Service].Next(deferredAt))
	}
	b.push(t)
	return nil
}

// Len implements [reqctx.Tasks].
func (b *Batch) Len() int { return len(b.tasks) }

// Filter implements [reqctx.Tasks].
func (b *Batch) Filter(from int, keep func(service string) bool) {
	rest := b.tasks[from:]
	b.tasks = b.tasks[:from]
	for _, t := range rest {
		if b.bytes -= t.MemSize(); keep(t.Service.Name) {
			b.push(t)
		}
	}
}

// Commit implements [reqctx.Tasks].
func (b *Batch) Commit(o reqctx.CommitOptions) reqctx.Results {
	var refused map[*model.Task]error
	var err error
	waits := func(t *model.Task) bool { return slices.Contains(o.Waiting, t.Service.Name) }
	write := func() (note string, done bool) {
		waiting, tasks := model.Partition(b.tasks, waits)
		refused, err = b.store(tasks, o.Resumable)
		switch {
		case err != nil:
			return "", false
		case len(refused)+len(waiting) == 0:
			return "", true
		case o.Resumable && (len(refused) < len(tasks) || b.process.queue.HasDurable()):
			return noteLeft(b.tasks, func(t *model.Task) bool { return refused[t] != nil || waits(t) }), true
		case len(waiting) > 0: // No store takes anything.
			err = model.ErrUnavailable
		}
		return "", false
	}
	var note string
	var busy error
	switch {
	case len(b.tasks)+len(b.cancellations) == 0:
	case o.Once == "":
		note, _ = write()
	default:
		note, busy = b.process.functionExit.keys.Once(context.Background(), o.Once, write) // The queue bounds each operation.
	}
	if err = cmp.Or(busy, err); len(b.tasks) == 0 && err != nil {
		return reqctx.Results{{Err: err}}
	}
	results, left := make(reqctx.Results, len(b.tasks)), leftBy(note, b.tasks)
	for i, t := range b.tasks {
		results[i] = reqctx.Result{Service: t.Service.Name, ID: t.ID, Err: cmp.Or(err, refused[t], left[t]), Left: left[t] != nil}
	}
	return results
}

// store stores the cancellations and the typed tasks, and starts the function tasks. It returns
// the tasks that were refused, or an error if none was admitted.
func (b *Batch) store(tasks []*model.Task, resumable bool) (refused map[*model.Task]error, _ error) {
	p := b.process
	var recognisable, repeats []*model.Task
	expected := !resumable && p.repeatsExpected()
	if expected {
		recognisable = p.makeRecognisable(tasks)
		repeats = findRepeats(recognisable)
	}
	for _, c := range b.cancellations {
		// The first attempt has stored it. Stored again, it would cancel the first copy of the repeat.
		if slices.ContainsFunc(repeats, c.precedes) {
			continue
		}
		if err := c.store(); err != nil {
			return nil, err
		}
	}
	if len(tasks) > 0 && !p.gate.admit(tasks...) {
		return nil, model.ErrClosed
	}
	if isFunction := func(t *model.Task) bool { return t.Func != nil }; slices.ContainsFunc(tasks, isFunction) {
		var functions []*model.Task
		functions, tasks = model.Partition(tasks, isFunction)
		p.functionExit.account.Accept(len(functions))
		p.start(functions)
	}
	if resumable {
		refused = p.write(tasks, true)
		accept(storedOf(tasks, refused))
		return refused, nil
	}

	accept(tasks)
	model.End(repeats, model.Dropped, model.ReasonDuplicate)
	tasks = without(tasks, repeats)
	if refused = p.write(tasks, false); len(refused) > 0 && len(refused) < len(tasks) {
		if !expected {
			recognisable = p.makeRecognisable(tasks)
		}
		p.expectRepeats(storedOf(without(recognisable, repeats), refused), expected)
	}
	return refused, nil
}

func accept(tasks []*model.Task) {
	for _, t := range tasks {
		pipelineOf(t).account.Accept(1)
	}
}

func storedOf(tasks []*model.Task, refused map[*model.Task]error) []*model.Task {
	return slices.DeleteFunc(slices.Clone(tasks), func(t *model.Task) bool { return refused[t] != nil })
}

// write stores the tasks of a commit in one write, and waits for the result.
func (p *Process) write(tasks []*model.Task, resumable bool) (refused map[*model.Task]error) {
	commit := model.NewCommit(tasks, resumable)
	for same := range model.ByService(tasks) {
		if pipeline := pipelineOf(same[0]); p.queue.HasDurable() {
			pipeline.enqueue(same)
		} else {
			pipeline.Store(same) // They will be refused, which must not stop an ordered service's inline sending.
		}
	}
	p.writer.Wake()
	return commit.Wait()
}

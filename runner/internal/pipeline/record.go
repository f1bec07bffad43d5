package pipeline

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/deadletter"
	"github.com/postlude-dev/postlude/runner/internal/funcpool"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/retry"
)

// A Recorder takes a process's new tasks in place of its stages. Package runnertest has the only one.
type Recorder interface {
	// Record takes a task that was deferred with the delay, which may be zero. scope may be nil.
	Record(t *model.Task, scope *Scope, delay time.Duration, inTx bool)
	// Pending and Discard stand for the methods of a scope that has not ended.
	Pending(*Scope) int
	Discard(*Scope)
}

// Records reports whether the process has a [Recorder].
func (p *Process) Records() bool { return p.cfg.Recorder != nil }

// Record completes a task and gives it to the recorder. inTx says that it was meant for the outbox.
func (p *Process) Record(t *model.Task, scope *Scope, inTx bool) {
	var delay time.Duration
	if !t.Due.IsZero() {
		delay = max(time.Until(t.Due), 0)
	}
	if t.Func != nil {
		t.Service = p.functions
	} else {
		pipelineOf(t).begin(t)
	}
	p.cfg.Recorder.Record(t, scope, delay, inTx)
}

// Attempt is how one attempt at a recorded task went.
type Attempt struct {
	// Fate is empty if the task would wait in the queue.
	Fate   model.Fate
	Reason string
	Err    error
}

// AttemptNow makes one attempt at each recorded task, one call after another. Keys, decoding,
// batches and answers have their usual effect. Delays, breakers and rate limits have none.
func AttemptNow(ctx context.Context, tasks []*model.Task) map[*model.Task]Attempt {
	attempts := map[*model.Task]Attempt{}
	for same := range model.ByService(tasks) {
		if same = slices.Clone(same); !same[0].Service.Ordered {
			slices.SortStableFunc(same, func(a, b *model.Task) int { return cmp.Compare(b.Priority, a.Priority) })
		}
		if p := pipelineOf(same[0]); p != nil {
			p.attemptNow(ctx, same, attempts)
			continue
		}
		for _, t := range same {
			attempts[t] = runNow(t)
		}
	}
	return attempts
}

func runNow(t *model.Task) Attempt {
	ctx, cancel := context.WithTimeout(model.WithCall(t.Func.Values, nil), t.Func.Cost)
	defer cancel()
	e, _ := t.Service.Sink.(*exit)
	if err := e.process.caller.Call(ctx, t.ID, t.Func.Run); err != nil {
		return Attempt{model.Dropped, funcpool.ReasonFor(err), err}
	}
	return Attempt{Fate: model.Delivered}
}

func (p *Pipeline) attemptNow(ctx context.Context, waiting []*model.Task, attempts map[*model.Task]Attempt) {
	for _, t := range waiting {
		t.StartBy = time.Now().Add(t.Service.MaxAge)
	}
	if p.Service.Partition != nil {
		p.assignPartitions(waiting)
	}
	p.keys.Deferred(waiting)
	for len(waiting) > 0 {
		var batch []*model.Task
		batch, waiting = nextBatch(waiting)
		var plan retry.Plan
		p.keys.Flush(ctx)
		batch, held := p.keys.Check(ctx, &plan, batch)
		result := p.sender.Send(ctx, batch)
		retry.Decide(&plan, result, time.Now(), 0)
		p.keys.Settle(held, plan.Delivered)

		errs := map[*model.Task]error{}
		for i, t := range result.Tasks {
			_, errs[t] = result.AnswerFor(i)
		}
		for _, t := range plan.Delivered {
			attempts[t] = Attempt{Fate: model.Delivered}
		}
		for _, d := range plan.Dropped {
			p.keys.Ended(d.Tasks, model.Dropped)
			for _, t := range d.Tasks {
				attempts[t] = Attempt{model.Dropped, d.Reason, errs[t]}
			}
		}
		for _, t := range plan.Store {
			if t.Cause != nil {
				p.keys.Dying([]*model.Task{t}, deadletter.Retention)
				attempts[t] = Attempt{model.Dead, t.Cause.Reason, cmp.Or(errs[t], errors.New(t.Cause.Message))}
				continue
			}
			attempts[t] = Attempt{Err: errs[t]}
			if key := t.OrderKey(); key != "" { // The later tasks of its key wait with it.
				waiting = slices.DeleteFunc(waiting, func(later *model.Task) bool { return later.OrderKey() == key })
			}
		}
		waiting = append(plan.Resend, waiting...)
	}
}

// nextBatch returns as many tasks of the first one's partition as one call may have.
func nextBatch(tasks []*model.Task) (batch, rest []*model.Task) {
	limit := tasks[0].Service.BatchSize
	for i, t := range tasks {
		if t.Partition != tasks[0].Partition {
			rest = append(rest, t)
			continue
		}
		if limit = min(limit, cmp.Or(t.BatchLimit, limit)); len(batch) >= limit {
			return batch, append(rest, tasks[i:]...)
		}
		batch = append(batch, t)
	}
	return batch, rest
}

package pipeline

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

// Submit is the way in for every new task. The task waits for the batch in ctx or
// for the scope, which may be nil. A durable task waits for no scope. With neither, it starts at once.
func (p *Process) Submit(ctx context.Context, scope *Scope, t *model.Task) error {
	if _, t.FollowUp = model.CallOf(ctx); !p.gate.admits(t) {
		return model.ErrClosed
	}
	if t.Optional().OrderKey != "" && !t.Service.Ordered {
		p.warnOfOrder(t.Service)
	}
	if p.Records() {
		p.Record(t, scope, false)
		return nil
	}
	account := p.functionExit.account
	if t.Func != nil {
		t.Service = p.functions
	} else {
		pipelineOf(t).begin(t)
		account = pipelineOf(t).account
	}
	durable := t.Has(bundle.Durable)
	if scope != nil && durable {
		scope.keepOrder(t)
	}
	var refusal error
	if p.join(ctx, durable, func(b *Batch, deferredAt time.Time) { refusal = b.Add(t, deferredAt) }) {
		return refusal
	}
	if durable {
		return (&Batch{process: p, pending: pending{tasks: []*model.Task{t}}}).Commit(reqctx.CommitOptions{}).Err()
	}
	kept, err := scope.add(t)
	switch {
	case err != nil:
		return err
	case !kept && !p.gate.admit(t):
		return model.ErrClosed
	}
	if account.Accept(1); !kept {
		p.start([]*model.Task{t})
	}
	return nil
}

func (p *Process) warnOfOrder(s *model.Service) {
	if _, warned := p.warnedOfOrder.LoadOrStore(s.Name, true); !warned {
		p.cfg.Logger.Warn("InOrder or order_key has no effect, because this service is not ordered", "service", s.Name, "variable", s.Variable("ORDERED"))
	}
}

// start begins the budget of one scope's tasks, and passes them to their services.
// It runs before the server finishes the response, so it must never wait.
func (p *Process) start(tasks []*model.Task) {
	if len(tasks) == 0 {
		return
	}
	deadline := time.Now().Add(p.cfg.Budget)
	// Each service gets its tasks together, so that priority orders all of them.
	for same := range model.ByService(tasks) {
		if pipeline := pipelineOf(same[0]); pipeline != nil {
			pipeline.add(same, deadline)
		} else {
			p.functionPool.Add(same, deadline)
		}
	}
}

// The limits of one scope or batch.
const (
	maxPendingTasks = 100_000
	maxPendingBytes = 128 << 20
)

// pending holds tasks that have not started.
type pending struct {
	tasks []*model.Task
	bytes int
}

func (p *pending) roomFor(t *model.Task) error {
	if len(p.tasks) >= maxPendingTasks || p.bytes+t.MemSize() > maxPendingBytes {
		return fmt.Errorf("%w: a scope holds at most %d tasks and %d MiB", model.ErrLimit, maxPendingTasks, maxPendingBytes>>20)
	}
	return nil
}

func (p *pending) push(t *model.Task) { p.tasks, p.bytes = append(p.tasks, t), p.bytes+t.MemSize() }

// Scope holds the tasks of one request until it ends. It is safe for concurrent use.
type Scope struct {
	Process *Process

	mu sync.Mutex
	pending
	ended bool
}

// add keeps a task for the end of the scope. It reports false if the scope is nil or has ended.
func (s *Scope) add(t *model.Task) (bool, error) {
	if s == nil {
		return false, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended {
		return false, nil
	}
	if err := s.roomFor(t); err != nil {
		return false, err
	}
	if len(s.tasks) == 0 && !s.Process.gate.admitScope(s, t) {
		return false, model.ErrClosed
	}
	s.push(t)
	return true, nil
}

// keepOrder delays a durable task if an earlier one with its order key waits in the
// scope, so that the earlier one has time to reach the queue.
func (s *Scope) keepOrder(durable *model.Task) {
	key := durable.OrderKey()
	s.mu.Lock()
	defer s.mu.Unlock()
	if key != "" && slices.ContainsFunc(s.tasks, func(t *model.Task) bool { return t.Service == durable.Service && t.OrderKey() == key }) {
		durable.Postpone(time.Now().Add(durable.Service.Timeout))
	}
}

// take empties the scope, and may end it. The caller must start or end each task.
func (s *Scope) take(end bool) []*model.Task {
	s.mu.Lock()
	defer s.mu.Unlock()
	tasks := s.tasks
	if s.pending, s.ended = (pending{}), s.ended || end; len(tasks) > 0 {
		s.Process.gate.scopeEmptied(s, tasks)
	}
	return tasks
}

// Len returns the number of tasks that wait.
func (s *Scope) Len() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.Process.Records() && !s.ended {
		return s.Process.cfg.Recorder.Pending(s)
	}
	return len(s.tasks)
}

// Discard drops the tasks that wait.
func (s *Scope) Discard() {
	if s.Process.Records() && s.Len() > 0 {
		s.Process.cfg.Recorder.Discard(s)
	}
	model.End(s.take(false), model.Dropped, model.ReasonDiscarded)
}

// End starts the tasks that wait. Later ones start at once.
func (s *Scope) End() { s.Process.start(s.take(true)) }

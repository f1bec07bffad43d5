// Package runnertest tests a handler that defers tasks, with no server, file or sleep.
//
//	r := runnertest.New(t)
//	newShop(r.Runner).ServeHTTP(httptest.NewRecorder(), request)
//	mails := runnertest.Tasks[Mail](r, "mail")
//
// The runner of [New] sends nothing by itself. [Tasks] returns what was deferred, and
// [Recorder.Run] passes it to the services' real Send.
package runnertest

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/memqueue"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/pipeline"
)

// Recorder records the tasks of its runner.
//
// The runner also takes [runner.Durable] tasks and those of [runner.Lane.DeferTx]. DeferTx leaves its
// transaction alone, which may be nil, so the task is recorded whether or not that commits.
type Recorder struct {
	// Runner is for the code under test.
	Runner *runner.Runner

	t     testing.TB
	queue *queue
}

// New returns a recorder whose runner logs to t and stops when the test ends.
func New(t testing.TB) *Recorder {
	t.Helper()
	q := &queue{Queue: memqueue.New(1 << 20)}
	r, err := runner.New(runner.Config{
		Queue: q, OutboxInsert: "unused", LeaveBacklog: true, History: -1,
		Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := r.Shutdown(context.Background()); err != nil {
			t.Error(err)
		}
	})
	return &Recorder{Runner: r, t: t, queue: q}
}

// FateQueued says that a task would wait in the queue for another attempt.
const FateQueued runner.Fate = "queued"

// Outcome says how an attempt at a task ended.
type Outcome struct {
	// Service is the task's service, or [runner.Functions].
	Service string
	// ID is the task's id, or the function's name.
	ID   string
	Fate runner.Fate
	// Reason is a short fixed word such as "rejected", for a task that is dead or dropped.
	Reason string
	// Err is what Send, Check or the function answered.
	Err error
}

// Run makes one attempt at each task that waits, and returns the outcomes in the order of deferring.
// Batches, priorities, keys, order and Send's answers have their usual effect. Run waits for no
// delay, breaker or rate limit.
//
// A task that ends as [FateQueued] waits for the next Run, as do those that a Send has deferred.
// Do not call Run from two goroutines at once.
func (r *Recorder) Run() []Outcome {
	records := r.queue.matching(func(rec *record) bool { return !rec.ended })
	tasks := make([]*model.Task, len(records))
	for i, rec := range records {
		tasks[i] = rec.task
	}
	attempts := pipeline.AttemptNow(context.WithoutCancel(r.t.Context()), tasks)

	r.queue.mu.Lock()
	defer r.queue.mu.Unlock()
	var outcomes []Outcome
	for _, rec := range records {
		a := attempts[rec.task]
		o := Outcome{Service: rec.task.Service.Name, ID: rec.task.ID, Fate: runner.Fate(a.Fate), Reason: a.Reason, Err: a.Err}
		if rec.scope, rec.ended = nil, a.Fate != ""; !rec.ended {
			o.Fate = FateQueued
		}
		outcomes = append(outcomes, o)
	}
	return outcomes
}

// Functions returns the names of the functions that were given to [runner.Runner.Defer], in order.
func (r *Recorder) Functions() (names []string) {
	for _, rec := range r.queue.matching(func(rec *record) bool { return rec.task.Func != nil }) {
		names = append(names, rec.deferred.ID)
	}
	return names
}

type record struct {
	task     *model.Task
	deferred bundle.Task // as it was before any attempt
	delay    time.Duration
	inTx     bool

	scope *pipeline.Scope // nil if no scope can discard the task
	ended bool
}

// queue keeps the records. A runner finds its [pipeline.Recorder] in its queue.
type queue struct {
	*memqueue.Queue

	mu      sync.Mutex
	records []*record
}

func (q *queue) Record(t *model.Task, scope *pipeline.Scope, delay time.Duration, inTx bool) {
	if t.Has(bundle.Durable) {
		scope = nil
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.records = append(q.records, &record{task: t, deferred: t.Task, delay: delay, inTx: inTx, scope: scope})
}

func (q *queue) Pending(scope *pipeline.Scope) int {
	return len(q.matching(func(rec *record) bool { return rec.scope == scope }))
}

func (q *queue) Discard(scope *pipeline.Scope) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.records = slices.DeleteFunc(q.records, func(rec *record) bool { return rec.scope == scope })
}

func (q *queue) matching(match func(*record) bool) []*record {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(q.records), func(rec *record) bool { return !match(rec) })
}

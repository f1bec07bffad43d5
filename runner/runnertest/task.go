package runnertest

import (
	"encoding/json"
	"reflect"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

// Task is a task that was deferred.
type Task[T any] struct {
	// Value has been through JSON, as that which Send gets has.
	Value T
	// ID is random unless [runner.ID] set it.
	ID       string
	Priority int
	// Delay is that of [runner.After] or [runner.At], rounded up to a second.
	Delay time.Duration
	// Durable says that the task had [runner.Durable], and InTx that it came from [runner.Lane.DeferTx].
	Durable, InTx bool

	deferred *bundle.Task
}

// Tasks returns all that was deferred to a service and not discarded, in order, whether or not it has run.
// It fails the test if there is no such service, or if a payload is no T.
func Tasks[T any](r *Recorder, service string) (tasks []Task[T]) {
	r.t.Helper()
	if known := r.Runner.Services(); !slices.Contains(known, service) {
		r.t.Fatalf("runnertest: there is no service %q; the runner has %q", service, known)
	}
	for _, rec := range r.queue.matching(func(rec *record) bool { return rec.task.Func == nil && rec.task.Service.Name == service }) {
		d := &rec.deferred
		task := Task[T]{
			ID: d.ID, Priority: d.Priority, Delay: (rec.delay + time.Second - 1).Truncate(time.Second),
			Durable: d.Has(bundle.Durable), InTx: rec.inTx, deferred: d,
		}
		if err := json.Unmarshal(d.Payload, &task.Value); err != nil {
			r.t.Fatalf("runnertest: a task of %q is no %v: %v", service, reflect.TypeFor[T](), err)
		}
		tasks = append(tasks, task)
	}
	return tasks
}

// Values returns the values of [Tasks].
func Values[T any](r *Recorder, service string) (values []T) {
	r.t.Helper()
	for _, task := range Tasks[T](r, service) {
		values = append(values, task.Value)
	}
	return values
}

// Has reports whether the task was deferred with an option, as in Has(runner.Key("cart:7")).
// It is false for a delay: compare the field Delay.
func (t Task[T]) Has(option runner.Option) bool {
	had, with := *t.deferred, model.Task{Task: *t.deferred}
	had.Extra, with.Extra = new(*had.Optional()), new(*had.Optional())
	option(&with)
	// Supersedes appends its key, even if the task has it.
	if added := with.Keys[min(len(had.Keys), len(with.Keys)):]; with.Keys == had.Keys+added && added != "" && with.Flags == had.Flags {
		had.Keys = had.Keys[len(had.OwnKey()):]
		return slices.Contains(slices.Collect(had.EachKey), added)
	}
	return reflect.DeepEqual(model.Task{Task: had}, with)
}

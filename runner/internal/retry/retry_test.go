package retry_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/retry"
)

var now = time.Unix(1_800_000_000, 0)

func answer(v model.Verdict) error { return model.Answer(errors.New("no"), v, breaker.Failure) }

// steps describes where the plan sends each task.
func steps(p retry.Plan, tasks []*model.Task) []string {
	step := map[*model.Task]string{}
	for _, t := range p.Delivered {
		step[t] += "delivered"
	}
	for _, d := range p.Dropped {
		for _, t := range d.Tasks {
			step[t] += "dropped: " + d.Reason
		}
	}
	for _, t := range p.Resend {
		step[t] += "resend"
	}
	for _, t := range p.Store {
		switch {
		case t.Cause != nil:
			step[t] += "dead: " + t.Cause.Reason
		case t.Due.IsZero():
			step[t] += "queue"
		default:
			step[t] += "queue for " + t.Due.Sub(now).String()
		}
	}
	described := make([]string, len(tasks))
	for i, t := range tasks {
		described[i] = step[t]
		if t.Attempts > 0 {
			described[i] += fmt.Sprint(", attempts ", t.Attempts)
		}
		if t.BatchLimit > 0 {
			described[i] += fmt.Sprint(", batch ", t.BatchLimit)
		}
	}
	return described
}

func TestDecide(t *testing.T) {
	t.Parallel()
	failed, unsure, throttled, rejected := answer(model.Failed), answer(model.Unsure), answer(model.Throttled), answer(model.Rejected)
	for name, tc := range map[string]struct {
		service model.Service
		task    bundle.Task // what each task of the call starts as
		leased  bool
		call    model.Result
		want    []string // one for each task
		failed  int
	}{
		"accepted": {want: []string{"delivered", "delivered"}},
		"a first failure waits a second": {
			call: model.Result{Err: failed}, want: []string{"queue for 1s, attempts 1"}, failed: 1,
		},
		"the delay doubles": {
			task: bundle.Task{Attempts: 3, Backoff: 3}, call: model.Result{Err: failed}, want: []string{"queue for 8s, attempts 4"}, failed: 1,
		},
		"the delay stops at ten minutes": {
			task: bundle.Task{Backoff: 1000}, call: model.Result{Err: failed}, want: []string{"queue for 10m0s, attempts 1"}, failed: 1,
		},
		"a batch that fails twice is split, and its delays restart": {
			task: bundle.Task{Attempts: 1, Backoff: 1}, call: model.Result{Err: failed},
			want: []string{"queue for 1s, attempts 2, batch 1", "queue for 1s, attempts 2, batch 1"}, failed: 2,
		},
		"the last attempt": {
			task: bundle.Task{Attempts: 24}, call: model.Result{Err: failed}, want: []string{"dead: max_attempts, attempts 25"}, failed: 1,
		},
		"throttling spends no attempt": {call: model.Result{Err: throttled}, want: []string{"queue for 1s"}, failed: 1},
		"a rejected task is dead":      {call: model.Result{Err: rejected}, want: []string{"dead: rejected, attempts 1"}},
		"a rejected batch is halved": {
			call: model.Result{Err: rejected}, want: []string{"resend, batch 2", "resend, batch 2", "resend, batch 2"},
		},
		"an answer for each task": {
			call: model.Result{Err: failed, Each: []error{nil, rejected, failed}},
			want: []string{"delivered", "dead: rejected, attempts 1", "queue for 1s, attempts 1"}, failed: 1,
		},
		"no answer is a failure": {call: model.Result{Err: unsure}, want: []string{"queue for 1s, attempts 1"}, failed: 1},
		"no answer, where the service forbids a repeat": {
			service: model.Service{DeadIfUnsure: true}, call: model.Result{Err: unsure}, want: []string{"dead: unsure, attempts 1"}, failed: 1,
		},
		"a plain error after the timeout, where the task forbids a repeat": {
			task: bundle.Task{Flags: bundle.NoResend}, call: model.Result{Err: errors.New("plain"), TimedOut: true},
			want: []string{"dead: unsure, attempts 1"}, failed: 1,
		},
		"a failed probe queues a fresh task at no cost": {
			call: model.Result{Err: failed, FailedProbe: true}, want: []string{"queue"}, failed: 1,
		},
		"a failed probe goes behind the backlog": {
			leased: true, call: model.Result{Err: failed, FailedProbe: true}, want: []string{"queue"}, failed: 1,
		},
		"a failed probe of an ordered service keeps its place": {
			service: model.Service{Ordered: true}, leased: true, call: model.Result{Err: failed, FailedProbe: true}, want: []string{"resend"}, failed: 1,
		},
		"a wrong set-up spends no attempt": {
			call: model.Result{Err: failed, Fault: model.SetupFault}, want: []string{"queue for 1s"}, failed: 1,
		},
		"a task waits for another breaker": {
			call: model.Result{Err: &breaker.OpenError{RetryAt: now.Add(time.Minute)}, Fault: model.OtherBreaker}, want: []string{"queue for 1m0s"}, failed: 1,
		},
		"a call that a shutdown cancelled is no failure": {call: model.Result{Err: failed, Cancelled: true}, want: []string{"queue"}},
		"the operator chose to drop": {
			service: model.Service{DropOnOpen: true}, call: model.Result{Err: failed}, want: []string{"dropped: failed"}, failed: 1,
		},
		"a durable task is never dropped": {
			service: model.Service{DropOnOpen: true}, task: bundle.Task{Flags: bundle.Durable}, call: model.Result{Err: failed},
			want: []string{"queue for 1s, attempts 1"}, failed: 1,
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			tc.service.MaxAttempts = 25
			for range tc.want {
				task := &model.Task{Task: tc.task, Service: &tc.service}
				if tc.leased {
					task.Lease = &model.Lease{}
				}
				tc.call.Tasks = append(tc.call.Tasks, task)
			}
			var plan retry.Plan
			retry.Decide(&plan, tc.call, now, 0.5)
			assert.Equal(t, tc.want, steps(plan, tc.call.Tasks))
			assert.Equal(t, tc.failed, plan.Failed)
		})
	}
}

func TestJitterSpreadsADelayByAQuarter(t *testing.T) {
	t.Parallel()
	for jitter, want := range map[float64]time.Duration{0: 750 * time.Millisecond, 1: 1250 * time.Millisecond} {
		task := &model.Task{Service: &model.Service{MaxAttempts: 2}}
		retry.Decide(&retry.Plan{}, model.Result{Tasks: []*model.Task{task}, Err: answer(model.Failed)}, now, jitter)
		assert.Equal(t, now.Add(want), task.Due)
	}
}

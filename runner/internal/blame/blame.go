// Package blame decides whose fault a failed call is, so that the breaker hears only
// of the service's own. It has no lock and no clock.
package blame

import (
	"errors"
	"net/http"
	"slices"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/httpstatus"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

// maxRefused is how many tasks in a row an HTTP service may refuse before the URL or the secret is blamed.
const maxRefused = 100

// Call is what was known when a call began.
type Call struct {
	Probe bool
	// Clean says that the breaker was closed and had no failures. It matters only if [FailedBefore].
	Clean bool
}

// Judge judges the calls of one service in one process.
type Judge struct {
	// FailureCodes are the statuses that the operator counts as failures, if any were set.
	FailureCodes []int

	worked  bool // the last call that said anything of the service succeeded
	refused int  // tasks, each at its first attempt, since the last success
}

// Blame sets the result's Fault, and applies the FailureCodes to its Overall.
func (j *Judge) Blame(r *model.Result, c Call) {
	switch {
	case r.Succeeded:
		j.worked, j.refused = true, 0
	case r.Cancelled || len(r.Tasks) == 0:
	default:
		if r.Fault = j.byAnswer(r, c); r.Fault != model.ServiceFault {
			return
		}
		if !c.Probe && canBlameTasks(r) && (all(r.Tasks, bundle.Blamed) || c.Clean && j.worked && FailedBefore(r.Tasks)) {
			r.Fault = model.TaskFault
			mark(r.Tasks, bundle.Blamed)
		} else {
			j.worked = false
		}
	}
}

// byAnswer judges a failure without the history of its tasks.
func (j *Judge) byAnswer(r *model.Result, c Call) model.Fault {
	verdict, status := r.Verdict(), httpstatus.Of(r.Overall)
	configured := status.Configurable && len(j.FailureCodes) > 0
	switch {
	case verdict == model.Failed && errors.Is(r.Overall, breaker.ErrOpen):
		return model.OtherBreaker
	case configured && slices.Contains(j.FailureCodes, status.Code):
		r.Overall = breaker.Mark(r.Overall, breaker.Failure)
	case verdict == model.Rejected:
		return model.NoFault
	case verdict == model.Throttled: // It must reach the pace, whatever the operator counts.
		if configured && !c.Probe && model.PauseOf(r.Overall) == 0 {
			r.Overall = breaker.Mark(r.Overall, breaker.Neutral)
		}
	case status.AnyAPI && (httpstatus.Refuses(status.Code) || configured && status.Code/100 == 4):
		return j.refusal(r.Tasks[0])
	case configured:
		return model.TaskFault
	}
	return model.ServiceFault
}

// refusal judges a 4xx that may be about the task alone.
func (j *Judge) refusal(t *model.Task) model.Fault {
	if t.Attempts == 0 {
		j.refused++
	}
	if j.refused >= maxRefused {
		return model.SetupFault
	}
	return model.TaskFault
}

// Counted records on its tasks that the breaker has counted a call as a failure.
func Counted(r *model.Result) {
	if canBlameTasks(r) {
		mark(r.Tasks, bundle.Failed)
	}
}

// FailedBefore reports whether the breaker has counted a failure of each of the tasks.
func FailedBefore(tasks []*model.Task) bool { return all(tasks, bundle.Failed) }

// canBlameTasks is false for answers that no payload causes: throttles and refused credentials.
func canBlameTasks(r *model.Result) bool {
	return r.Verdict() != model.Throttled && model.Unauthorized(r.Err) == nil && httpstatus.Of(r.Overall).Code != http.StatusProxyAuthRequired
}

func all(tasks []*model.Task, flag bundle.Flags) bool {
	return !slices.ContainsFunc(tasks, func(t *model.Task) bool { return !t.Has(flag) })
}

func mark(tasks []*model.Task, flag bundle.Flags) {
	for _, t := range tasks {
		t.Flags |= flag
	}
}

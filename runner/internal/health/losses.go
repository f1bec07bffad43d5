package health

import (
	"fmt"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

// failingFrom is how many calls in a row must fail to show that all do.
const failingFrom = 3

// streakWatch counts the calls that have failed since the last success.
type streakWatch struct {
	failures int
	at       time.Time
	err      error
}

func (s *streakWatch) add(r *model.Result) {
	switch {
	case r.Succeeded:
		*s = streakWatch{}
	case r.Fault == model.ServiceFault && r.Verdict() != model.Throttled:
		*s = streakWatch{s.failures + 1, time.Now(), r.Overall}
	}
}

// Losses returns the problem, if there is one, that the breaker does not keep the service's tasks through an outage.
func (w *Watch) Losses(b breaker.Status) []problem.Problem {
	w.calls.mu.Lock()
	streak := w.calls.streak
	w.calls.mu.Unlock()
	code, message := problem.Failing, ""
	switch {
	case b.State != breaker.Closed && w.service.DropOnOpen:
		code, message = problem.Dropping, "the breaker is open, and new tasks are dropped unless they are durable"
	case b.State != breaker.Closed || !b.Forced && !b.Off || streak.failures < failingFrom || time.Since(streak.at) >= retryWithin:
		return nil
	default:
		message = fmt.Sprintf("the last %d calls have failed, and the breaker may not open, so tasks use up their attempts; the last error was: %s",
			streak.failures, model.Message(streak.err))
	}
	return []problem.Problem{Describe(code, w.service, message)}
}

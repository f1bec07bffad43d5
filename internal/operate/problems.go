package operate

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/internal/smallsort"
	"github.com/postlude-dev/postlude/runner"
)

// recentDeath is how long a dead letter is a problem, so that a daily check sees each.
const recentDeath = 24 * time.Hour

// notOutages are the problems that replace breaker_open, because waiting is not the whole answer.
var notOutages = []string{problem.Credentials, problem.Dropping, problem.Flapping, problem.Refusing}

// ExplainsOpenBreaker reports whether a code is one of those that an open breaker may show as.
func ExplainsOpenBreaker(code string) bool {
	return code == problem.BreakerOpen || slices.Contains(notOutages, code)
}

// listProblems adds those of the breakers and their store to the runner's problems.
func listProblems(ofRunner []runner.Problem, services map[string]Service, storeErr error) []problem.Problem {
	problems := []problem.Problem{}
	for _, p := range ofRunner {
		problems = append(problems, problem.Problem(p))
	}
	if storeErr != nil {
		problems = append(problems, problem.Problem{
			Code: problem.BreakerStore, Message: "the breakers' store is unavailable: " + storeErr.Error(),
			Fix: "Bring the store back, or check APP_CB_STORE_URL. Until then each process runs its breakers by itself.",
		})
	}
	for name, s := range services {
		if s.Breaker == nil || s.Breaker.State == breaker.Closed || s.Breaker.Forced {
			continue
		}
		if slices.ContainsFunc(problems, func(p problem.Problem) bool { return p.Service == name && slices.Contains(notOutages, p.Code) }) {
			continue
		}
		p := problem.Problem{
			Code: problem.BreakerOpen, Service: name, Message: "the service is down, so its breaker is open",
			Fix: "Wait. Queued tasks are sent when a probe succeeds.",
		}
		if s.Ledger != nil && s.LastError.Message != "" {
			p.Message += "; the last error was: " + s.LastError.Message
		}
		problems = append(problems, p)
	}
	smallsort.Func(problems, problem.Compare)
	return problems
}

// deadLetterProblems returns one for each service with a dead letter that is younger than recent.
func (f Fleet) deadLetterProblems(ctx context.Context, services map[string]runner.ServiceStatus, recent time.Duration) (problems []runner.Problem, _ error) {
	for name, s := range services {
		if s.Tasks.Dead == 0 {
			continue
		}
		newest, err := f.newestLetter(ctx, name, recent)
		if err != nil {
			return problems, err
		}
		if time.Since(newest.Died) < recent {
			problems = append(problems, runner.Problem{
				Code: problem.DeadLetters, Service: name, NeedsAction: true,
				Message: fmt.Sprintf("tasks have become dead letters, %d in all; the latest as %s: %s", s.Tasks.Dead, newest.Reason, newest.Message),
				Fix:     fmt.Sprintf("Correct the cause, and run: worker dead retry %s. To give them up, run: worker dead purge %[1]s", name),
			})
		}
	}
	return problems, nil
}

// newestLetter looks past old damaged entries, which never expire and so are listed first.
func (f Fleet) newestLetter(ctx context.Context, service string, recent time.Duration) (newest runner.DeadLetter, _ error) {
	for _, limit := range []int{1, 100} {
		page, err := f.Runner.DeadLetters(ctx, service, "", limit)
		if err != nil || len(page) == 0 {
			return newest, err
		}
		newest = slices.MaxFunc(page, func(a, b runner.DeadLetter) int { return a.Died.Compare(b.Died) })
		if newest.Reason != "undecodable" || time.Since(newest.Died) < recent {
			break
		}
	}
	return newest, nil
}

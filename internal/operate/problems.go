package operate

import (
	"slices"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner"
)

// notOutages are the problems that open a breaker although waiting does not help.
var notOutages = []string{problem.Credentials, problem.Flapping, problem.Refusing}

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
	slices.SortStableFunc(problems, problem.Compare)
	return problems
}

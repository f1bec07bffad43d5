// Package health finds the problems of a process's services, and words them for the operator.
package health

import (
	"cmp"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

// advice has, for each code, what the operator should do. Each of these problems needs action.
var advice = map[string]func(*model.Service) string{
	problem.Credentials: func(s *model.Service) string {
		return fmt.Sprintf("Correct %s. If it is read from a file, send the worker SIGHUP. "+
			"Otherwise restart the worker, and run: worker breaker reset %s", credentialsOf(s), s.Name)
	},
	problem.Dropping: func(s *model.Service) string {
		return "Dropped tasks are never sent. To keep them through an outage, set " + breakerVariable(s, "ON_OPEN") + "=requeue."
	},
	problem.Failing: func(s *model.Service) string {
		return "Let the breaker open, so that tasks wait. If it is forced closed, run: worker breaker release " + s.Name
	},
	problem.FallingBehind: func(s *model.Service) string {
		return "If a setting is the limit, raise it. If the service is, have its capacity raised, or send it fewer tasks. " +
			s.Variable("MAX_AGE_SECONDS") + " says how long tasks are kept."
	},
	problem.Flapping: func(s *model.Service) string {
		return fmt.Sprintf("Set %s=rate, so that only a large share of failures opens it. With that strategy, raise %s.",
			breakerVariable(s, "STRATEGY"), breakerVariable(s, "FAILURE_RATE"))
	},
	problem.NewerFormat: func(*model.Service) string { return "Upgrade the workers." },
	problem.NoSender: func(s *model.Service) string {
		return "Start a worker that has the service and its credentials. If it is off for good, run: worker queue purge " + s.Name
	},
	problem.Refusing: func(s *model.Service) string {
		return fmt.Sprintf("Check %s, the tasks' paths and payloads, and %s. Then run: worker breaker reset %s && worker dead retry %[3]s",
			s.Variable("URL"), credentialsOf(s), s.Name)
	},
	problem.Skipped: func(s *model.Service) string {
		return "Add what the reason names, such as page.url for no_url (see docs/operations.md#skipped). " +
			"If the vendor is not meant to get them, leave their type out of " + s.Variable("EVENTS") + "."
	},
	problem.Stalled: func(s *model.Service) string {
		fix := "Look for errors in the workers' logs, and restart them."
		if s.Ordered {
			fix += " To drain the backlog without order, set " + s.Variable("ORDERED") + "=false."
		}
		return fix
	},
}

func breakerVariable(s *model.Service, setting string) string {
	return "APP_CB_" + strings.TrimPrefix(s.Variable(setting), "APP_")
}

func credentialsOf(s *model.Service) string {
	return cmp.Or(s.Credentials, "the service's credentials")
}

// Describe returns a service's problem with the advice for its code.
func Describe(code string, s *model.Service, message string) problem.Problem {
	return problem.Problem{Code: code, Service: s.Name, Message: message, Fix: advice[code](s), NeedsAction: true}
}

// Expiry returns what a problem's message must add if the oldest waiting task expires at a time.
func Expiry(code string, at time.Time) string {
	switch when := at.UTC().Format(time.RFC3339); code {
	case problem.Credentials:
		return "; waiting tasks begin to expire at " + when
	case problem.FallingBehind, problem.Refusing:
		return "; waiting tasks begin to expire at " + when + " at the earliest"
	}
	return ""
}

// A probe repeats a refusal well within this time.
const refusalShownFor = 30 * time.Minute

// Watch reports the problems of one service to its process's set. It is safe for concurrent use.
type Watch struct {
	service  *model.Service
	problems *problem.Set
	process  string

	unauthorized atomic.Bool
	skips        skipWatch
	stall        stallWatch
	calls        callWatch
	pace         paceWatch
}

// NewWatch returns the watch of a service in the named process.
func NewWatch(s *model.Service, problems *problem.Set, process string) *Watch {
	return &Watch{service: s, problems: problems, process: process}
}

// show reports a problem, or clears it if there is no message.
func (w *Watch) show(code, message string) {
	if message == "" {
		w.problems.Clear(code, w.service.Name)
	} else {
		w.problems.Report(Describe(code, w.service, message))
	}
}

// showFor is like show, for a problem whose end may go unobserved.
func (w *Watch) showFor(code, message string, d time.Duration) {
	if message == "" {
		w.problems.Clear(code, w.service.Name)
	} else {
		w.problems.ReportFor(Describe(code, w.service, message), d)
	}
}

// Answered shows or clears the problem that the service refuses this process's credentials.
func (w *Watch) Answered(answer error) {
	if answer == nil {
		if w.unauthorized.Load() && w.unauthorized.Swap(false) {
			w.show(problem.Credentials, "")
		}
	} else if refusal := model.Unauthorized(answer); refusal != nil {
		w.unauthorized.Store(true)
		message := fmt.Sprintf("the service refuses %s, as seen by %s: %s", credentialsOf(w.service), w.process, model.Message(refusal))
		w.showFor(problem.Credentials, message, refusalShownFor)
	}
}

// NewerFormat shows that the queue has an entry that a later release wrote.
func (w *Watch) NewerFormat() {
	w.showFor(problem.NewerFormat, "a later release has queued tasks that this process cannot read", 2*backend.LaterDelay)
}

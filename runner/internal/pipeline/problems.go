package pipeline

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/fleet"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/tenancy"
)

const (
	// A probe repeats a refusal of credentials well within this time.
	credentialsShownFor = 30 * time.Minute
	// noSenderAfter gives a process that has just started time to announce itself.
	noSenderAfter = 5 * time.Second
)

// watchCredentials shows or clears the problem that the service refuses this process's credentials.
func (p *Pipeline) watchCredentials(answer error) {
	if answer == nil {
		if p.unauthorized.Load() && p.unauthorized.Swap(false) {
			p.shared.Problems.Clear(problem.Credentials, p.Service.Name)
		}
		return
	}
	if refusal := model.Unauthorized(answer); refusal != nil {
		p.unauthorized.Store(true)
		credentials := cmp.Or(p.Service.Credentials, "the service's credentials")
		p.shared.Problems.ReportFor(problem.Problem{
			Code: problem.Credentials, Service: p.Service.Name, NeedsAction: true,
			Message: fmt.Sprintf("the service refuses %s, as seen by %s: %s", credentials, p.shared.Fleet.Name(), model.Message(refusal)),
			Fix: fmt.Sprintf("Correct %s. If it is read from a file, send the worker SIGHUP. "+
				"Otherwise restart the worker, and run: worker breaker reset %s", credentials, p.Service.Name),
		}, credentialsShownFor)
	}
}

func (p *Pipeline) newer(why error) {
	p.Account.Note("newer_format", 1)
	p.Account.Fail(fmt.Errorf("%w, and waits for a newer worker", why), 0)
	p.shared.Problems.ReportFor(problem.Problem{
		Code: problem.NewerFormat, Service: p.Service.Name, NeedsAction: true,
		Message: "a later release has queued tasks that this process cannot read", Fix: "Upgrade the workers.",
	}, 2*backend.LaterDelay)
}

// describe returns what this process tells the fleet.
func (sh *Shared) describe() fleet.Note {
	note := fleet.Note{Version: sh.cfg.Version, Problems: sh.ownProblems()}
	for name := range sh.Pipelines() {
		if sh.sends(name) {
			note.Sends = append(note.Sends, name)
		}
	}
	slices.Sort(note.Sends)
	if until := time.Unix(sh.repeatsUntil.Load(), 0); time.Now().Before(until) {
		note.RepeatsUntil = until
	}
	return note
}

func (sh *Shared) ownProblems() []problem.Problem {
	return append(sh.Problems.List(), sh.Queue.Problems()...)
}

// Status reads the fleet's accounts and problems. It fails only if ctx ends.
func (sh *Shared) Status(ctx context.Context) (_ map[string]backend.Account, _ []problem.Problem, stale bool, _ error) {
	accounts, stale, err := sh.Ledger.Read(ctx)
	if err != nil {
		return nil, nil, false, err
	}
	for name, p := range sh.Pipelines() {
		if a, known := accounts[name]; known || !p.Disabled {
			a.Tasks = max(a.Tasks-p.released.Load(), 0)
			accounts[name] = a
		}
	}
	heard := !stale && sh.Fleet.Beat(ctx)
	problems := sh.ownProblems()
	if heard {
		unsent := sh.withoutSender(accounts)
		if problems = append(sh.withOthers(problems), unsent...); !sh.cfg.LeaveBacklog {
			sh.unsent.Replace(unsent)
		}
	}
	for i, p := range problems {
		if pipeline, oldest := sh.Pipelines()[p.Service], accounts[p.Service].Oldest; p.Code == problem.Credentials && pipeline != nil && !oldest.IsZero() {
			problems[i].Message += "; waiting tasks begin to expire at " + oldest.Add(pipeline.Service.MaxAge).UTC().Format(time.RFC3339)
		}
	}
	slices.SortStableFunc(problems, problem.Compare)
	return accounts, problems, stale, ctx.Err()
}

// withOthers adds the problems that only other processes see.
func (sh *Shared) withOthers(problems []problem.Problem) []problem.Problem {
	for _, note := range sh.Fleet.Others() {
		for _, p := range note.Problems {
			if slices.ContainsFunc(problems, p.Same) {
				continue
			}
			if p.Code != problem.Credentials { // which names its process
				p.Message = "on " + note.Process + ": " + p.Message
			}
			problems = append(problems, p)
		}
	}
	return problems
}

// beat announces this process. One that only queues also checks that someone sends, so that
// its log tells of a fleet without a worker.
func (sh *Shared) beat(ctx context.Context) {
	if !sh.Fleet.Beat(ctx) || !sh.cfg.QueueOnly || sh.cfg.LeaveBacklog {
		return
	}
	inDoubt := len(sh.unsent.List()) > 0
	for name, p := range sh.Pipelines() {
		inDoubt = inDoubt || p.Account.TotalAccepted() > 0 && sh.Fleet.OtherSenders(name) == 0
	}
	if inDoubt {
		_, _, _, _ = sh.Status(ctx) // It logs what it finds.
	}
}

func (sh *Shared) withoutSender(accounts map[string]backend.Account) (problems []problem.Problem) {
	for name, a := range accounts {
		base := tenancy.Base(name)
		if a.Tasks == 0 || time.Since(a.Oldest) < noSenderAfter || sh.sends(base) || sh.Fleet.OtherSenders(base) > 0 {
			continue
		}
		problems = append(problems, problem.Problem{
			Code: problem.NoSender, Service: name, NeedsAction: true,
			Message: fmt.Sprintf("%d tasks wait, and no running process sends for this service", a.Tasks),
			Fix:     "Start a worker that has the service and its credentials. If it is off for good, run: worker queue purge " + name,
		})
	}
	return problems
}

package pipeline

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/internal/smallsort"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/fleet"
	"github.com/postlude-dev/postlude/runner/internal/health"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

// noSenderAfter gives a process that has just started time to announce itself.
const noSenderAfter = 5 * time.Second

// Status is what the fleet has counted and sees.
type Status struct {
	Accounts  map[string]backend.Account
	Problems  []problem.Problem
	Processes []fleet.Note
	// Kind names the queue. Degraded says that some tier cannot be written, and Stale that the top one cannot be read.
	Kind            string
	Degraded, Stale bool
}

// Status reads the fleet's accounts and problems. It fails only if ctx ends.
func (p *Process) Status(ctx context.Context) (Status, error) {
	accounts, stale, err := p.ledger.Read(ctx)
	if err != nil {
		return Status{}, err
	}
	for name, pipeline := range p.services() {
		if a, known := accounts[name]; known || !pipeline.Disabled {
			a.Tasks = max(a.Tasks-pipeline.released.Load(), 0)
			accounts[name] = a
		}
	}
	heard := !stale && p.fleet.Beat(ctx)
	problems := p.ownProblems()
	if heard {
		unsent := p.withoutSender(accounts)
		if problems = append(p.withOthers(problems), unsent...); !p.cfg.LeaveBacklog {
			p.unsent.Replace(unsent)
		}
	}
	for i, found := range problems {
		pipeline, oldest := p.services()[found.Service], accounts[found.Service].Oldest
		if pipeline != nil && !oldest.IsZero() {
			problems[i].Message += health.Expiry(found.Code, oldest.Add(pipeline.Service.MaxAge))
		}
	}
	smallsort.Func(problems, problem.Compare)
	return Status{accounts, problems, p.fleet.All(), p.queue.Kind(), stale || p.queue.Degraded(), stale}, ctx.Err()
}

// Ready returns nil unless tasks have only memory to fall back on. It does no I/O.
func (p *Process) Ready() error { return p.queue.Ready() }

// Report shows a problem in the whole fleet's status for the time d.
func (p *Process) Report(found problem.Problem, d time.Duration) { p.problems.ReportFor(found, d) }

// describe returns what this process tells the fleet.
func (p *Process) describe() fleet.Note {
	note := fleet.Note{Version: p.cfg.Version, Problems: p.ownProblems(), Ordered: []string{}, Paces: map[string]model.Pace{}, OpenPartitions: map[string]int{}}
	for name, pipeline := range p.services() {
		if p.sends(name) {
			note.Sends = append(note.Sends, name)
		}
		if pace := pipeline.health.Pace(); pace.Delivered > 0 {
			note.Paces[name] = pace
		}
		if n := pipeline.dispatcher.OpenPartitions(); n > 0 {
			note.OpenPartitions[name] = n
		}
		if pipeline.Service.Ordered {
			note.Ordered = append(note.Ordered, name)
		}
	}
	slices.Sort(note.Sends)
	note.Erasures = p.erasures.Confirmed()
	if until := time.Unix(p.repeatsUntil.Load(), 0); time.Now().Before(until) {
		note.RepeatsUntil = until
	}
	return note
}

func (p *Process) ownProblems() []problem.Problem {
	problems := append(p.problems.List(), p.queue.Problems()...)
	for _, pipeline := range p.services() {
		if !pipeline.Disabled {
			problems = append(problems, pipeline.health.Losses(pipeline.Breaker.Status())...)
		}
	}
	return problems
}

// withOthers adds the problems that only other processes see.
func (p *Process) withOthers(problems []problem.Problem) []problem.Problem {
	for _, note := range p.fleet.Others() {
		for _, found := range note.Problems {
			if slices.ContainsFunc(problems, found.Same) {
				continue
			}
			if found.Code != problem.Credentials { // which names its process
				found.Message = "on " + note.Process + ": " + found.Message
			}
			problems = append(problems, found)
		}
	}
	return problems
}

// measure measures each service's pace. It reads the queue's accounts only if tasks wait for a call.
func (p *Process) measure(ctx context.Context) {
	read := sync.OnceValues(func() (map[string]backend.Account, bool) {
		accounts, stale, err := p.ledger.Read(ctx)
		return accounts, stale || err != nil
	})
	for name, pipeline := range p.services() {
		var backlog *backend.Account
		limits, waiting := pipeline.dispatcher.Limits()
		if waiting && pipeline.Breaker.Status().State == breaker.Closed {
			if accounts, stale := read(); !stale {
				backlog = new(accounts[name])
				backlog.Tasks -= pipeline.released.Load()
			}
		}
		pipeline.health.Measure(limits, backlog)
	}
}

// beat announces this process. One that only queues also checks that someone sends, so that
// its log tells of a fleet without a worker.
func (p *Process) beat(ctx context.Context) {
	if !p.meetFleet(ctx) || !p.cfg.QueueOnly || p.cfg.LeaveBacklog {
		return
	}
	inDoubt := len(p.unsent.List()) > 0
	for name, pipeline := range p.services() {
		inDoubt = inDoubt || pipeline.account.TotalAccepted() > 0 && p.fleet.OtherSenders(name) == 0
	}
	if inDoubt {
		_, _ = p.Status(ctx) // It logs what it finds.
	}
}

func (p *Process) withoutSender(accounts map[string]backend.Account) (problems []problem.Problem) {
	for name, a := range accounts {
		if a.Tasks > 0 && time.Since(a.Oldest) >= noSenderAfter && !p.someoneSends(name) {
			message := fmt.Sprintf("%d tasks wait, and no running process sends for this service", a.Tasks)
			problems = append(problems, health.Describe(problem.NoSender, &model.Service{Name: name}, message))
		}
	}
	return problems
}

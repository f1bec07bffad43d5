package pipeline

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/erasure"
	"github.com/postlude-dev/postlude/runner/internal/fleet"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/retry"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
	"github.com/postlude-dev/postlude/runner/internal/tenancy"
)

const (
	// A process has the time of its longest call plus confirmBeats to confirm an erasure.
	// The note of one that was killed expires sooner.
	confirmBeats = 5 * fleet.BeatEvery
	confirmPoll  = 200 * time.Millisecond
)

// Subject tells whom a service's payloads are about. Its zero value is that of a service that does not say.
type Subject struct {
	// About returns the tidy identifiers in a payload.
	About func(payload []byte) erasure.Shopper
	// Forms returns a shopper's identifiers as payloads hold them.
	Forms func(erasure.Shopper) erasure.Shopper
}

// Forget removes a tidy shopper's tasks and dead letters. It returns what it found of each service,
// and the processes that did not confirm that they will send none of those tasks.
func (p *Process) Forget(ctx context.Context, who erasure.Shopper) (found map[string]Erased, unconfirmed []string, _ error) {
	// The shopper as given is for the services that only other processes have.
	digests, maxAge := who.Sought(), p.cfg.MaxAge("")
	for _, pipeline := range p.services() {
		if maxAge = max(maxAge, pipeline.Service.MaxAge); pipeline.Subject.About != nil {
			digests = append(digests, pipeline.Subject.Forms(who).Sought()...)
		}
	}
	at := p.clock.Next(time.Now()) / 1000
	// A scheduled task in another machine's file is the last that can turn up.
	if err := p.erasures.Add(ctx, digests, at, model.MaxDelay+maxAge); err != nil {
		return nil, nil, err
	}
	syncx.Sleep(ctx, time.Until(time.UnixMilli(at+1))) // The caller's next task must be later.

	// Once the processes store no such task, one sweep finds all.
	unconfirmed, err := p.awaitConfirmations(ctx)
	if err != nil {
		return nil, nil, err
	}
	found, err = p.sweepAll(ctx, who, digests)
	return found, unconfirmed, err
}

// awaitConfirmations waits until every process knows of the stored erasures and has ended its
// earlier calls. It returns those that do not say so in time, such as an earlier release's.
func (p *Process) awaitConfirmations(ctx context.Context) (unconfirmed []string, _ error) {
	deadline := time.Now().Add(p.LongestCall() + confirmBeats)
	for {
		answered := p.meetFleet(ctx)
		note := p.fleet.Erasures()
		unconfirmed = nil
		for _, other := range p.fleet.Others() {
			if other.Erasures != note {
				unconfirmed = append(unconfirmed, other.Process)
			}
		}
		if p.erasures.Confirmed() != note {
			unconfirmed = append(unconfirmed, p.fleet.Name())
		}
		late := time.Now().After(deadline)
		switch {
		case answered && (len(unconfirmed) == 0 || late):
			return unconfirmed, nil
		case late:
			return nil, errors.New("the store does not answer, so the other processes cannot be asked")
		case !syncx.Sleep(ctx, confirmPoll):
			return nil, ctx.Err()
		}
	}
}

// meetFleet exchanges notes with the fleet, and confirms a new erasure at once. It reports whether the store answered.
func (p *Process) meetFleet(ctx context.Context) bool {
	if !p.fleet.Beat(ctx) {
		return false
	}
	return !p.erasures.Update(ctx, p.fleet.Erasures()) || p.fleet.Beat(ctx)
}

func (p *Process) sweepAll(ctx context.Context, who erasure.Shopper, digests []string) (map[string]Erased, error) {
	accounts, stale := p.queue.Accounts(ctx)
	if stale {
		return nil, errors.New("the queue cannot be read")
	}
	for name := range p.services() {
		if _, known := accounts[name]; !known {
			accounts[name] = backend.Account{}
		}
	}
	found, set := map[string]Erased{}, erasure.NewSet(digests, 0)
	var errs []error
	for name, a := range accounts {
		stored := int(a.Tasks + a.Scheduled + a.Letters)
		switch pipeline := p.services()[tenancy.Base(name)]; {
		case pipeline != nil && pipeline.Subject.About != nil:
			s := sweep{process: p, set: set, about: pipeline.Subject.About, sought: pipeline.Subject.Forms(who)}
			s.service, s.exit = p.serviceOf(name)
			if err := s.run(ctx); err != nil {
				errs = append(errs, fmt.Errorf("%s: %w", name, err))
			}
			found[name] = s.Erased
		case pipeline != nil || stored > 0:
			found[name] = Erased{Opaque: true, Unchecked: stored}
		}
	}
	p.flush(context.WithoutCancel(ctx))
	return found, errors.Join(errs...)
}

// dropForgotten adds the forgotten tasks of a batch to the plan, and returns the rest.
// Release the set after the call.
func (p *Pipeline) dropForgotten(ctx context.Context, plan *retry.Plan, batch []*model.Task) ([]*model.Task, *erasure.Set) {
	if p.Subject.About != nil && slices.ContainsFunc(batch, (*model.Task).Leased) {
		syncx.Wait(ctx, p.process.metFleet) // They may be older than this process.
	}
	set := p.process.erasures.Hold()
	forgotten, rest := set.Split(batch, p.Subject.About)
	plan.Drop(model.ReasonForgotten, forgotten...)
	return rest, set
}

// Sift implements [model.Sink].
func (e *exit) Sift(tasks []*model.Task) []*model.Task {
	pipeline := pipelineOf(tasks[0])
	if pipeline == nil {
		return tasks
	}
	forgotten, rest := e.process.erasures.Current().Split(tasks, pipeline.Subject.About)
	e.End(forgotten, model.Dropped, model.ReasonForgotten)
	return rest
}

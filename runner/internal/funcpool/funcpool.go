// Package funcpool runs function tasks. They cannot be queued, so each either
// succeeds within its budget or is dropped.
package funcpool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/safecall"
	"github.com/postlude-dev/postlude/runner/internal/stats"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

const (
	maxWorkers = 256     // scopes whose functions run at once
	maxWaiting = 100_000 // function tasks that wait for a worker
)

// Config is what a pool works with.
type Config struct {
	Budget time.Duration
	// Workers owns the pool's goroutines, which exist only while there is work.
	Workers *syncx.Group
	Caller  *safecall.Caller
	Account *stats.Account
}

// Pool is safe for concurrent use.
type Pool struct {
	cfg Config

	mu      sync.Mutex
	jobs    []job
	waiting int // tasks in jobs
	workers int
}

// job is one scope's functions, which run one after another.
type job struct {
	tasks    []*model.Task
	deadline time.Time
}

// New returns an empty pool.
func New(cfg Config) *Pool { return &Pool{cfg: cfg} }

// Add takes one scope's functions, whose budget ends at deadline. It never blocks.
func (p *Pool) Add(tasks []*model.Task, deadline time.Time) {
	p.mu.Lock()
	if p.waiting+len(tasks) > maxWaiting {
		p.mu.Unlock()
		model.End(tasks, model.Dropped, model.ReasonOverload)
		return
	}
	defer p.mu.Unlock()
	p.jobs = append(p.jobs, job{tasks, deadline})
	p.waiting += len(tasks)
	if p.workers < maxWorkers {
		p.workers++
		p.cfg.Workers.Go(p.work)
	}
}

func (p *Pool) work(ctx context.Context) {
	for j, ok := p.next(); ok; j, ok = p.next() {
		slices.SortStableFunc(j.tasks, func(a, b *model.Task) int { return cmp.Compare(b.Priority, a.Priority) })
		for i, t := range j.tasks {
			fate, reason := model.Dropped, p.run(ctx, t, j.deadline)
			if reason == "" {
				fate = model.Delivered
			}
			if i == len(j.tasks)-1 {
				p.cfg.Account.ObserveBudget(j.deadline, p.cfg.Budget)
			}
			model.End(j.tasks[i:i+1], fate, reason)
		}
	}
}

// next returns the oldest job. If there is none, the worker that asked must exit.
func (p *Pool) next() (job, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.jobs) == 0 {
		p.workers--
		return job{}, false
	}
	j := p.jobs[0]
	p.jobs[0] = job{}
	p.jobs = p.jobs[1:]
	p.waiting -= len(j.tasks)
	return j, true
}

// run runs one function, and returns the reason to drop it, if there is one.
func (p *Pool) run(running context.Context, t *model.Task, deadline time.Time) string {
	f := t.Func
	switch {
	case running.Err() != nil:
		return model.ReasonShutdown
	case time.Until(deadline) < f.Cost:
		return model.ReasonBudget
	}
	ctx, cancel := context.WithTimeout(model.WithCall(f.Values, nil), f.Cost)
	defer cancel()
	defer context.AfterFunc(running, cancel)()

	permit, err := f.Breaker.Allow(ctx)
	if err != nil {
		return model.ReasonOpen
	}
	start := time.Now()
	err = p.cfg.Caller.Call(ctx, t.ID, f.Run)
	p.cfg.Account.Observe(stats.CallSeconds, time.Since(start).Seconds())
	if err != nil && running.Err() != nil {
		permit.Done(breaker.Mark(err, breaker.Neutral))
		return model.ReasonShutdown
	}
	permit.Done(err)
	if err == nil {
		return ""
	}
	p.cfg.Account.Fail(fmt.Errorf("%s: %w", t.ID, err), 1)
	return ReasonFor(err)
}

// ReasonFor returns the reason to drop a function whose call has failed.
func ReasonFor(err error) string {
	switch {
	case errors.Is(err, safecall.ErrPanic):
		return model.ReasonPanic
	case errors.Is(err, safecall.ErrAbandoned):
		return model.ReasonAbandoned
	}
	return model.ReasonFailed
}

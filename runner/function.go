package runner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/breaker"
)

// Functions is the service under which the ledger counts all function tasks.
const Functions = "functions"

const (
	poolSize    = 256     // scopes whose functions run at once
	poolWaiting = 100_000 // function tasks that wait for a turn
)

// function is the part of a task that only function tasks have.
type function struct {
	run     func(context.Context) error
	values  context.Context
	cost    time.Duration
	guard   string
	breaker *breaker.Breaker // nil lets every call through
}

func (t *task) function() *function {
	if t.fn == nil {
		t.fn = &function{}
	}
	return t.fn
}

// Defer accepts a function, to be run when the scope in ctx ends, or at once if
// there is none. One scope's functions run one after another, by priority, and
// their context keeps ctx's values but not its cancellation.
//
// A function cannot be queued. If it is refused, fails, panics, does not fit in
// the budget or ignores the end of its context, it is dropped and counted. The
// name stands for it in logs and in its [Outcome].
func (r *Runner) Defer(ctx context.Context, name string, fn func(context.Context) error, opts ...Option) error {
	t := newTask(opts)
	f := t.function()
	f.run, f.values, f.cost = fn, context.WithoutCancel(ctx), cmp.Or(f.cost, r.cfg.defaultTimeout())
	var err error
	switch {
	case fn == nil:
		err = errors.New("the function is nil")
	case f.cost < 0 || f.cost >= r.cfg.Budget:
		err = fmt.Errorf("MaxCost is %v; it must be positive and less than the budget of %v", f.cost, r.cfg.Budget)
	case t.Flags != 0 || t.ID != "" || t.Keys != "" || t.BatchLimit != 0:
		err = errors.New("a function task takes only Priority, MaxCost and Guard; register a Service for a task that can be queued")
	case f.guard != "":
		f.breaker, err = r.cfg.Breakers.Get(f.guard)
	}
	if err == nil {
		t.ID = name
		err = r.submit(ctx, t)
	}
	if err != nil {
		return fmt.Errorf("runner: defer %q: %w", name, err)
	}
	return nil
}

// pool runs function tasks. Its goroutines live only while there is work.
type pool struct {
	runner  *Runner
	account *account

	mu      sync.Mutex
	chains  []chain
	waiting int // tasks in chains
	workers int
}

// chain is one scope's functions.
type chain struct {
	tasks    []*task
	deadline time.Time
}

func (p *pool) add(tasks []*task, deadline time.Time) {
	p.mu.Lock()
	if p.waiting+len(tasks) > poolWaiting {
		p.mu.Unlock()
		p.runner.finish(tasks, FateDropped, reasonOverload)
		return
	}
	defer p.mu.Unlock()
	p.chains = append(p.chains, chain{tasks, deadline})
	p.waiting += len(tasks)
	if p.workers < poolSize {
		p.workers++
		p.runner.calls.run(p.work)
	}
}

func (p *pool) work(ctx context.Context) {
	for c, ok := p.next(); ok; c, ok = p.next() {
		slices.SortStableFunc(c.tasks, func(a, b *task) int { return cmp.Compare(b.Priority, a.Priority) })
		for i, t := range c.tasks {
			fate, reason := FateDropped, p.run(ctx, t, c.deadline)
			if reason == "" {
				fate = FateDelivered
			}
			if i == len(c.tasks)-1 {
				p.account.observeBudget(c.deadline, p.runner.cfg.Budget)
			}
			p.runner.finish(c.tasks[i:i+1], fate, reason)
		}
	}
}

// next returns the oldest chain, or retires the worker that asks.
func (p *pool) next() (chain, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.chains) == 0 {
		p.workers--
		return chain{}, false
	}
	c := p.chains[0]
	p.chains[0] = chain{}
	p.chains = p.chains[1:]
	p.waiting -= len(c.tasks)
	return c, true
}

// run runs one function, and returns the reason to drop it, if there is one.
func (p *pool) run(running context.Context, t *task, deadline time.Time) string {
	switch {
	case running.Err() != nil:
		return reasonShutdown
	case time.Until(deadline) < t.fn.cost:
		return reasonBudget
	}
	ctx, cancel := context.WithTimeout(t.fn.values, t.fn.cost)
	defer cancel()
	defer context.AfterFunc(running, cancel)()

	permit, err := t.fn.breaker.Allow(ctx)
	if err != nil {
		return reasonOpen
	}
	start := time.Now()
	err = p.runner.userCode.call(ctx, t.ID, t.fn.run)
	p.account.observe(callSeconds, time.Since(start).Seconds())
	if err != nil && running.Err() != nil {
		permit.Done(breaker.Mark(err, breaker.Neutral))
		return reasonShutdown
	}
	permit.Done(err)
	if err == nil {
		return ""
	}
	p.account.fail(fmt.Errorf("%s: %w", t.ID, err), 1)
	switch {
	case errors.Is(err, errPanic):
		return reasonPanic
	case errors.Is(err, errAbandoned):
		return reasonAbandoned
	}
	return reasonFailed
}

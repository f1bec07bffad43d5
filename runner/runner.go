package runner

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/deadletter"
	"github.com/postlude-dev/postlude/runner/internal/funcpool"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/safecall"
	"github.com/postlude-dev/postlude/runner/internal/sender"
	"github.com/postlude-dev/postlude/runner/internal/stats"
	"github.com/postlude-dev/postlude/runner/internal/supersede"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
	"github.com/postlude-dev/postlude/runner/internal/writer"
)

const maxServices = 256

var (
	// ErrClosed refuses a task or a service after Shutdown has begun.
	ErrClosed = model.ErrClosed
	// ErrLimit refuses what is past one of the runner's limits.
	ErrLimit = model.ErrLimit
	// ErrUnavailable says that no disk or Redis took what had to be stored.
	ErrUnavailable = model.ErrUnavailable
)

type task = model.Task

// Runner runs deferred tasks. It is safe for concurrent use, and must be stopped
// with [Runner.Shutdown].
type Runner struct {
	cfg         Config
	ownBreakers bool

	gate      *gate
	clock     supersede.Clock
	queue     *tiers.Stack
	writer    *writer.Writer
	dead      *deadletter.Store
	ledger    *stats.Ledger
	hook      *stats.Hook
	caller    *safecall.Caller
	functions *funcpool.Pool

	// These own the goroutines. Shutdown stops them in this order.
	consumers, calls, background *syncx.Group

	mu       sync.Mutex                           // held to add a service, and to close the gate
	services atomic.Pointer[map[string]*pipeline] // replaced, never changed

	stopped chan struct{} // closed when stopErr is set
	stopErr error
}

// New starts a runner. It does not wait for the queue, which may be unavailable.
func New(cfg Config) (*Runner, error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	r := &Runner{
		ownBreakers: cfg.Breakers == nil, gate: newGate(), stopped: make(chan struct{}),
		consumers: syncx.NewGroup(), calls: syncx.NewGroup(), background: syncx.NewGroup(),
	}
	if r.ownBreakers {
		if cfg.Breakers, err = breaker.NewRegistry(breaker.Config{Logger: cfg.Logger}); err != nil {
			return nil, err
		}
	}
	r.cfg = cfg
	r.services.Store(&map[string]*pipeline{})
	r.buildSharedStages()
	r.startBackground()
	return r, nil
}

// buildSharedStages makes the stages that serve all services. See [pipeline] for the others.
func (r *Runner) buildSharedStages() {
	cfg := r.cfg
	r.queue = tiers.New(cfg.Logger, unseal(cfg.Queue), unseal(cfg.Spill))
	r.caller = safecall.New(cfg.Logger, r.calls.Stopped())
	r.hook = stats.NewHook(cfg.outcomeHook(), r.caller, cfg.Logger)
	r.ledger = stats.New(stats.Config{Add: r.queue.Add, Accounts: r.queue.Accounts, Ended: r.hook.Add, Logger: cfg.Logger})
	r.dead = &deadletter.Store{Queue: r.queue, Durable: cfg.Queue != nil, Deleted: r.ledger.CountDropped}
	r.writer = writer.New(writer.Config{
		Put: r.queue.Put, AddDead: r.dead.Add, Finish: r.ledger.Finish,
		// Another process must know that a task is superseded before it can read the task.
		BeforeWrite: func(ctx context.Context, s *model.Service) { r.pipelines()[s.Name].versions.Publish(ctx) },
		// Queue mode promises a write within moments.
		Throttle: cfg.Mode == ModeInline,
	})
	r.functions = funcpool.New(funcpool.Config{
		Budget: cfg.Budget, Workers: r.calls, Caller: r.caller, Account: r.ledger.Account(Functions), Finish: r.ledger.Finish,
	})
}

func (r *Runner) startBackground() {
	r.background.Go(r.writer.Run)
	r.background.Go(r.hook.Run)
	r.background.Every(time.Second, func(ctx context.Context) {
		r.queue.Recheck(ctx)
		r.share(ctx)
	})
	r.background.Every(10*time.Second, r.dead.Promote)
	r.background.Every(time.Minute, r.ledger.Summarize)
	r.background.Every(time.Minute, func(ctx context.Context) {
		for name := range r.pipelines() {
			r.dead.Expire(ctx, name)
		}
	})
}

// share stores this process's key versions and counts for the fleet.
func (r *Runner) share(ctx context.Context) {
	for _, p := range r.pipelines() {
		p.versions.Publish(ctx)
	}
	r.ledger.Flush(ctx)
}

// Mode returns the mode that the runner was started in.
func (r *Runner) Mode() Mode { return r.cfg.Mode }

// Flush starts the pending tasks of the scope in ctx, if there is one, and waits
// until every task started so far is delivered, queued, dead or dropped. It does
// not wait for the queue to drain. Call it before a handler returns on a host
// that freezes the CPU after the response. Never call it from a task or from
// Send, where it would wait for itself.
func (r *Runner) Flush(ctx context.Context) error {
	defer r.writer.Expedite()()
	if s := r.scopeIn(ctx); s != nil {
		r.release(s.take())
	}
	if !syncx.Wait(ctx, r.gate.tracker.Idle()) {
		return fmt.Errorf("runner: flush: %w", ctx.Err())
	}
	return nil
}

// pipelines returns the registered services by name. The caller must not change the map.
func (r *Runner) pipelines() map[string]*pipeline { return *r.services.Load() }

func (r *Runner) addService(s *model.Service, disabled bool, decode sender.Decoder) (*pipeline, error) {
	if s.Name == Functions {
		return nil, errors.New("that name is kept for function tasks")
	}
	b, err := r.cfg.Breakers.Get(s.Name)
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	services := maps.Clone(r.pipelines())
	switch {
	case r.gate.closed.Load():
		return nil, ErrClosed
	case services[s.Name] != nil:
		return nil, errors.New("a service of that name is already registered")
	case len(services) >= maxServices:
		return nil, fmt.Errorf("%w: a runner has at most %d services", ErrLimit, maxServices)
	}
	p := r.newPipeline(s, b, decode)
	p.disabled, services[s.Name] = disabled, p
	r.services.Store(&services)
	if !disabled {
		r.start(p)
	}
	return p, nil
}

// submit takes a new task. It waits in the scope of ctx if there is one, unless it is durable.
func (r *Runner) submit(ctx context.Context, t *task, account *stats.Account) error {
	durable := t.Has(bundle.Durable)
	if s := r.scopeIn(ctx); s != nil && !durable {
		kept, err := s.add(t)
		if kept {
			account.Accept()
		}
		if kept || err != nil {
			return err
		}
	}
	if !r.gate.admitTask(t) {
		return ErrClosed
	}
	account.Accept()
	if durable {
		return r.commit([]*task{t})
	}
	r.release([]*task{t})
	return nil
}

// release starts the budget of one scope's tasks, and passes them to their services.
// It runs before the server finishes the response, so it must never wait.
func (r *Runner) release(tasks []*task) {
	if len(tasks) == 0 {
		return
	}
	deadline := time.Now().Add(r.cfg.Budget)
	// Each service gets its tasks together, so that priority orders all of them.
	for same := range model.ByService(tasks) {
		if same[0].Func != nil {
			r.functions.Add(same, deadline)
		} else {
			r.pipelines()[same[0].Service.Name].add(same, deadline)
		}
	}
}

// commit stores typed tasks on a disk or in Redis, and waits for the result.
func (r *Runner) commit(tasks []*task) error {
	for same := range model.ByService(tasks) {
		r.pipelines()[same[0].Service.Name].versions.Note(same)
	}
	return r.writer.Commit(tasks)
}

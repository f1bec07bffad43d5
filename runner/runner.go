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
	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/funcpool"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/pipeline"
	"github.com/postlude-dev/postlude/runner/internal/stats"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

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
	stages    *pipeline.Shared
	functions *funcpool.Pool

	mu    sync.Mutex                          // held to add a service, and to close the gate
	lanes atomic.Pointer[map[string]jsonLane] // replaced, never changed

	stopped chan struct{} // closed when stopErr is set
	stopErr error
}

// New starts a runner. It does not wait for the queue, which may be unavailable.
func New(cfg Config) (*Runner, error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	r := &Runner{ownBreakers: cfg.Breakers == nil, gate: newGate(), stopped: make(chan struct{})}
	if r.ownBreakers {
		if cfg.Breakers, err = breaker.NewRegistry(breaker.Config{Logger: cfg.Logger}); err != nil {
			return nil, err
		}
	}
	r.lanes.Store(&map[string]jsonLane{})
	r.cfg, r.stages = cfg, pipeline.Start(cfg.stages())
	r.functions = funcpool.New(funcpool.Config{
		Budget: cfg.Budget, Workers: r.stages.Calls, Caller: r.stages.Caller,
		Account: r.stages.Ledger.Account(Functions), Finish: r.stages.Ledger.Finish,
	})
	return r, nil
}

// Mode returns the mode that the runner was started in.
func (r *Runner) Mode() Mode { return r.cfg.Mode }

// Flush starts the pending tasks of the scope in ctx, if there is one, and waits
// until every task started so far is delivered, queued, dead or dropped. If a
// [Config.Queue] is set and tasks wait only in memory, it fails with [ErrUnavailable]. It does
// not wait for the queue to drain. Call it before a handler returns on a host
// that freezes the CPU after the response. Never call it from a task or from
// Send, where it would wait for itself.
func (r *Runner) Flush(ctx context.Context) error {
	defer r.stages.Writer.Expedite()()
	if s := r.scopeIn(ctx); s != nil {
		r.release(s.take())
	}
	if !syncx.Wait(ctx, r.gate.tracker.Idle()) {
		return fmt.Errorf("runner: flush: %w", ctx.Err())
	}
	if r.cfg.Queue != nil {
		if n := r.stages.Queue.OnlyInMemory(ctx); n > 0 {
			return fmt.Errorf("runner: flush: %w: %d wait only in memory", ErrUnavailable, n)
		}
	}
	return nil
}

func (r *Runner) addService(d pipeline.Definition, public jsonLane) (_ *pipeline.Pipeline, err error) {
	if d.Service.Name == Functions {
		return nil, errors.New("that name is kept for function tasks")
	}
	if d.Breaker, err = r.cfg.Breakers.Get(d.Service.Name); err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.gate.closed.Load() {
		return nil, ErrClosed
	}
	if public.pipeline, err = r.stages.Add(d); err == nil && public.check != nil {
		lanes := maps.Clone(*r.lanes.Load())
		lanes[d.Service.Name] = public
		r.lanes.Store(&lanes)
	}
	return public.pipeline, err
}

// submit takes a new task. It waits in the scope of ctx if there is one, unless it is durable.
func (r *Runner) submit(ctx context.Context, t *task, account *stats.Account) error {
	durable := t.Has(bundle.Durable)
	if s := r.scopeIn(ctx); s != nil && durable {
		s.keepOrder(t)
	} else if s != nil {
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
		return r.commit(ctx, t)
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
			r.stages.Pipelines()[same[0].Service.Name].Add(same, deadline)
		}
	}
}

// commitGroup collects the durable tasks that are deferred within a [reqctx.Group].
type commitGroup struct {
	stages *pipeline.Shared
	tasks  []*task
}

func (g *commitGroup) Commit() error { return g.stages.Commit(g.tasks) }

// commit stores a durable task now, or at the end of the group in ctx.
func (r *Runner) commit(ctx context.Context, t *task) error {
	if group := reqctx.GroupIn(ctx); group != nil {
		if group.Tasks == nil {
			group.Tasks = &commitGroup{stages: r.stages}
		}
		if g, ok := group.Tasks.(*commitGroup); ok && g.stages == r.stages {
			g.tasks = append(g.tasks, t)
			return nil
		}
	}
	return r.stages.Commit([]*task{t})
}

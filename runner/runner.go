package runner

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/journal"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/pipeline"
)

var (
	// ErrClosed refuses a task or a service after Shutdown has begun.
	ErrClosed = model.ErrClosed
	// ErrLimit refuses what is past one of the runner's limits.
	ErrLimit = model.ErrLimit
	// ErrUnavailable says that no disk or Redis took what had to be stored.
	ErrUnavailable = model.ErrUnavailable
)

type (
	task          = model.Task
	journalHandle = journal.Handle
)

// Runner runs deferred tasks. It is safe for concurrent use, and must be stopped
// with [Runner.Shutdown].
type Runner struct {
	journalHandle

	cfg         Config
	ownBreakers bool
	process     *pipeline.Process

	mu    sync.Mutex                          // held to add a lane
	lanes atomic.Pointer[map[string]jsonLane] // replaced, never changed

	stopping atomic.Bool
	stopped  chan struct{} // closed when stopErr is set
	stopErr  error
}

// New starts a runner. It does not wait for the queue, which may be unavailable.
func New(cfg Config) (*Runner, error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	r := &Runner{ownBreakers: cfg.Breakers == nil, stopped: make(chan struct{})}
	if r.ownBreakers {
		if cfg.Breakers, err = breaker.NewRegistry(breaker.Config{Logger: cfg.Logger}); err != nil {
			return nil, err
		}
	}
	r.lanes.Store(&map[string]jsonLane{})
	r.cfg, r.process = cfg, pipeline.Start(cfg.process())
	r.journalHandle = r.process.Journal().Handle()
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
	if err := r.process.Flush(ctx, r.scopeIn(ctx)); err != nil {
		return fmt.Errorf("runner: flush: %w", err)
	}
	return nil
}

func (r *Runner) addService(d pipeline.Definition, public jsonLane) (_ *pipeline.Pipeline, err error) {
	if d.Breaker, err = r.cfg.Breakers.Get(d.Service.Name); err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if public.pipeline, err = r.process.Add(d); err == nil && public.check != nil {
		lanes := maps.Clone(*r.lanes.Load())
		lanes[d.Service.Name] = public
		r.lanes.Store(&lanes)
	}
	return public.pipeline, err
}

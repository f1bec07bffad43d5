package runner

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
)

const maxServices = 256

var (
	// ErrClosed refuses a task or a service after Shutdown has begun.
	ErrClosed = errors.New("the runner is shut down")
	// ErrLimit refuses what is past one of the runner's limits.
	ErrLimit = errors.New("over the limit")
	// ErrUnavailable says that no disk or Redis took what had to be stored.
	ErrUnavailable = errors.New("no disk or Redis can take the tasks")
)

// Runner runs deferred tasks. It is safe for concurrent use, and must be stopped
// with [Runner.Shutdown].
type Runner struct {
	cfg         Config
	ownBreakers bool

	store    *tiers.Stack
	flight   *flight
	outbox   *outbox
	pool     *pool
	ledger   *ledger
	outcomes *outcomes
	userCode *userCode
	stamps   stamps

	// The parts of the runner, in the order in which Shutdown stops them.
	consumers, calls, background crew

	mu    sync.Mutex
	lanes map[string]*lane

	lostAtShutdown atomic.Int64
	stopped        chan struct{} // closed when stopErr is set
	stopErr        error
}

// New starts a runner. It does not wait for the queue, which may be away.
func New(cfg Config) (*Runner, error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	r := &Runner{ownBreakers: cfg.Breakers == nil, flight: newFlight(), lanes: map[string]*lane{}, stopped: make(chan struct{})}
	if r.ownBreakers {
		if cfg.Breakers, err = breaker.NewRegistry(breaker.Config{Logger: cfg.Logger}); err != nil {
			return nil, err
		}
	}
	r.cfg = cfg
	r.consumers.init()
	r.calls.init()
	r.background.init()
	r.store = tiers.New(cfg.Logger, unseal(cfg.Queue), unseal(cfg.Spill))
	r.ledger = newLedger(r.store, cfg.Logger)
	r.userCode = newUserCode(cfg.Logger, r.calls.ctx.Done())
	r.outcomes = newOutcomes(cfg.OnOutcome, r.userCode, cfg.Logger)
	r.outbox = newOutbox(r)
	r.pool = &pool{runner: r, account: r.ledger.account(Functions)}

	r.background.run(r.outbox.run)
	r.background.run(r.outcomes.run)
	r.background.run(r.upkeep)
	return r, nil
}

// Mode returns the mode that the runner was started in.
func (r *Runner) Mode() Mode { return r.cfg.Mode }

// Flush starts the pending tasks of the scope in ctx, if there is one, and waits
// until every task started so far is delivered, queued, dead or dropped. It does
// not wait for the queue to drain. Call it before a handler returns on a host
// that freezes the CPU after the response. Never call it from a task or from
// Send, where it would wait for itself.
func (r *Runner) Flush(ctx context.Context) error {
	defer r.outbox.rush()()
	if s := r.scopeIn(ctx); s != nil {
		r.release(s.take())
	}
	if !wait(ctx, r.flight.landed()) {
		return fmt.Errorf("runner: flush: %w", ctx.Err())
	}
	return nil
}

func (r *Runner) addLane(name string, s Settings, load loader) (*lane, error) {
	if name == Functions {
		return nil, errors.New("that name is kept for function tasks")
	}
	b, err := r.cfg.Breakers.Get(name)
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.flight.closed.Load():
		return nil, ErrClosed
	case r.lanes[name] != nil:
		return nil, errors.New("a service of that name is already registered")
	case len(r.lanes) >= maxServices:
		return nil, fmt.Errorf("%w: a runner has at most %d services", ErrLimit, maxServices)
	}
	l := newLane(r, name, s, b, load)
	r.lanes[name] = l
	if !s.Disabled {
		l.start()
	}
	return l, nil
}

func (r *Runner) allLanes() []*lane {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Values(r.lanes))
}

// submit takes a new task into its scope, the queue or its lane.
func (r *Runner) submit(ctx context.Context, t *task) error {
	account, durable := r.accountOf(t), t.Has(bundle.Durable)
	if s := r.scopeIn(ctx); s != nil && !durable {
		kept, err := s.add(t)
		if kept {
			account.accepted.Add(1)
		}
		if kept || err != nil {
			return err
		}
	}
	if !r.flight.boardOne(t) {
		return ErrClosed
	}
	account.accepted.Add(1)
	if durable {
		return r.outbox.commit([]*task{t})
	}
	r.release([]*task{t})
	return nil
}

// release starts the budget of one scope's tasks and sends them on their way.
// It runs before the server finishes the response, so it must never wait.
func (r *Runner) release(tasks []*task) {
	if len(tasks) == 0 {
		return
	}
	deadline := time.Now().Add(r.cfg.Budget)
	for len(tasks) > 0 {
		// Each lane gets its share in one piece, so that priority orders all of it.
		l, mine, others := tasks[0].lane, tasks, []*task(nil)
		if slices.ContainsFunc(tasks, func(t *task) bool { return t.lane != l }) {
			mine, others = partition(tasks, func(t *task) bool { return t.lane == l })
		}
		if l == nil {
			r.pool.add(mine, deadline)
		} else {
			l.addFresh(mine, deadline)
		}
		tasks = others
	}
}

// finish records how tasks ended.
func (r *Runner) finish(tasks []*task, fate Fate, reason string) {
	if reason == reasonShutdown {
		r.lostAtShutdown.Add(int64(len(tasks)))
	}
	for _, t := range tasks {
		a := r.accountOf(t)
		a.add(counter{string(fate), reason}, 1)
		r.outcomes.add(Outcome{Service: a.service, ID: t.ID, Fate: fate, Reason: reason})
		t.leave()
	}
}

func (r *Runner) accountOf(t *task) *account {
	if t.lane == nil {
		return r.pool.account
	}
	return t.lane.account
}

// upkeep does what is due every second and every minute.
func (r *Runner) upkeep(ctx context.Context) {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for n := 1; wait(ctx, tick.C); n++ {
		r.store.Recheck(ctx)
		r.sync(ctx)
		if n%10 == 0 {
			r.handOnLetters(ctx)
		}
		if n%60 == 0 {
			r.expireLetters(ctx)
			r.ledger.summarize(ctx)
		}
	}
}

// sync shares what this process knows with the fleet.
func (r *Runner) sync(ctx context.Context) {
	for _, l := range r.allLanes() {
		l.marks.publish(ctx)
	}
	r.ledger.flush(ctx)
}

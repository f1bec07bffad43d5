package pipeline

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/internal/journal"
	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/deadletter"
	"github.com/postlude-dev/postlude/runner/internal/erasure"
	"github.com/postlude-dev/postlude/runner/internal/fleet"
	"github.com/postlude-dev/postlude/runner/internal/funcpool"
	"github.com/postlude-dev/postlude/runner/internal/health"
	"github.com/postlude-dev/postlude/runner/internal/history"
	"github.com/postlude-dev/postlude/runner/internal/keys"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/safecall"
	"github.com/postlude-dev/postlude/runner/internal/sender"
	"github.com/postlude-dev/postlude/runner/internal/stats"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
	"github.com/postlude-dev/postlude/runner/internal/writer"
)

const maxServices = 256

// Functions is the service under which function tasks are counted.
const Functions = "functions"

// Config describes the process.
type Config struct {
	// Queues are the durable queues, best first.
	Queues []backend.Queue
	Budget time.Duration
	// QueueOnly says that the process sends nothing, and LeaveBacklog that it sends only its own tasks.
	QueueOnly, LeaveBacklog bool
	// Outbox says that a task may reach the queue long after it was deferred, so no key's version is deleted early.
	Outbox bool
	// Version is what the fleet is told of the program.
	Version string
	// History is how long the history is kept. A negative time turns it off.
	History time.Duration
	// MaxAge returns the maximum age for a service that is not registered.
	MaxAge func(service string) time.Duration
	// Recorder, OnOutcome and Tracer may be nil.
	Recorder  Recorder
	OnOutcome func(stats.Outcome)
	Tracer    sender.Tracer
	Logger    *slog.Logger
}

// Process is one runner: the pipelines of its services, and the stages that they share.
// It is safe for concurrent use.
type Process struct {
	cfg      Config
	gate     *gate
	clock    keys.Clock
	queue    *tiers.Stack
	writer   *writer.Writer
	dead     *deadletter.Store
	ledger   *stats.Ledger
	history  *history.History
	hook     *stats.Hook
	caller   *safecall.Caller
	fleet    *fleet.Fleet
	erasures *erasure.Known
	problems problem.Set
	metFleet chan struct{} // closed after the first exchange of notes, even if that failed
	journal  journal.Journal

	functions    *model.Service
	functionExit *exit
	functionPool *funcpool.Pool

	// These own the goroutines. Stop ends them in this order.
	consumers, calls, background *syncx.Group

	unsent         problem.Set  // only for its log lines
	repeatsUntil   atomic.Int64 // Unix seconds; see expectRepeats
	lostAtShutdown atomic.Int64
	warnedOfOrder  sync.Map // by service

	mu        sync.Mutex                           // held to add a service, and to close the gate
	pipelines atomic.Pointer[map[string]*Pipeline] // replaced, never changed
}

// Start builds the shared stages and starts their goroutines. It waits for no queue.
func Start(cfg Config) *Process {
	p := &Process{
		cfg: cfg, gate: newGate(), queue: tiers.New(cfg.Logger, cfg.Queues...), functions: &model.Service{Name: Functions},
		consumers: syncx.NewGroup(), calls: syncx.NewGroup(), background: syncx.NewGroup(),
		problems: problem.Set{Log: cfg.Logger}, unsent: problem.Set{Log: cfg.Logger},
	}
	p.pipelines.Store(&map[string]*Pipeline{})
	p.queue.FindUnopened(p.background)
	p.caller = safecall.New(cfg.Logger, p.calls.Stopped())
	p.hook = stats.NewHook(cfg.OnOutcome, p.caller, cfg.Logger)
	p.ledger = stats.New(p.queue, cfg.Logger)
	p.history = history.New(p.queue, cfg.History, func(service string, n int) { p.ledger.Account(service).Note("not_in_history", n) })
	p.dead = &deadletter.Store{Queue: p.queue, Durable: len(cfg.Queues) > 0, Ledger: p.ledger, Retried: p.retried, Purged: p.purged}
	p.journal.Store = journalStore{p.queue}
	// Queue mode promises a write within moments, so it is not throttled.
	p.writer = writer.New(writer.Config{Queue: p.queue, Dead: p.dead, Throttle: !cfg.QueueOnly})
	p.functionExit = p.newExit(p.functions)
	p.functionPool = funcpool.New(funcpool.Config{Budget: cfg.Budget, Workers: p.calls, Caller: p.caller, Account: p.functionExit.account})
	presence := fleet.Config{Store: p.queue, Describe: p.describe}
	if cfg.LeaveBacklog { // A short-lived command is no member of the fleet.
		presence.Describe = nil
	}
	p.fleet = fleet.New(presence)
	p.erasures, p.metFleet = erasure.New(p.queue), make(chan struct{})
	p.startBackground()
	return p
}

func (p *Process) startBackground() {
	bg := p.background
	bg.Go(p.writer.Run)
	bg.Go(p.hook.Run)
	bg.Every(time.Second, p.queue.Recheck)
	bg.Every(time.Second, p.flush)
	bg.Go(func(ctx context.Context) {
		defer close(p.metFleet)
		p.meetFleet(ctx)
	})
	bg.Every(fleet.BeatEvery, p.beat)
	bg.Every(health.MeasureEvery, p.measure)
	bg.Every(5*time.Second, p.queue.Maintain)
	bg.Every(10*time.Second, p.dead.Promote)
	bg.Every(time.Minute, p.ledger.Summarize)
	if !p.cfg.Outbox {
		bg.Every(fleet.BeatEvery, p.forgetVersions)
	}
	if !p.cfg.LeaveBacklog {
		p.consumers.Go(func(ctx context.Context) {
			for wait := 10 * time.Second; syncx.Sleep(ctx, wait); wait = time.Minute {
				p.inspectQueues(ctx)
			}
		})
	}
}

// reads reports whether the process drains its services' queues.
func (p *Process) reads() bool { return !p.cfg.QueueOnly && !p.cfg.LeaveBacklog }

func (p *Process) sends(service string) bool {
	pipeline := p.services()[service]
	return pipeline != nil && !pipeline.Disabled && p.reads()
}

// services returns the registered services by name. The caller must not change the map.
func (p *Process) services() map[string]*Pipeline { return *p.pipelines.Load() }

// Add builds and starts a service's pipeline.
func (p *Process) Add(d Definition) (*Pipeline, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	pipelines := maps.Clone(p.services())
	switch {
	case d.Service.Name == Functions:
		return nil, errors.New("that name is kept for function tasks")
	case p.gate.stopping():
		return nil, model.ErrClosed
	case pipelines[d.Service.Name] != nil:
		return nil, errors.New("a service of that name is already registered")
	case len(pipelines) >= maxServices:
		return nil, fmt.Errorf("%w: a runner has at most %d services", model.ErrLimit, maxServices)
	}
	p.queue.AddService(d.Service)
	pipeline := newPipeline(p, d)
	pipelines[d.Service.Name] = pipeline
	p.pipelines.Store(&pipelines)
	pipeline.start()
	return pipeline, nil
}

// flush stores this process's keys, counts and history for the fleet.
func (p *Process) flush(ctx context.Context) {
	for _, pipeline := range p.services() {
		pipeline.keys.Flush(ctx)
		pipeline.health.CheckSkips(pipeline.account.TotalAccepted())
	}
	p.ledger.Flush(ctx)
	p.history.Flush(ctx)
	p.journal.Flush(ctx, false)
}

func (p *Process) forgetVersions(ctx context.Context) {
	for _, pipeline := range p.services() {
		pipeline.keys.Forget(ctx)
	}
}

// DeadLetters returns the fleet's dead letters.
func (p *Process) DeadLetters() *deadletter.Store { return p.dead }

func (p *Process) retried(service string, stored []*bundle.Task, began time.Time) {
	p.record(history.Record{State: history.Queued, At: began}, service, stored)
}

func (p *Process) purged(service string, stored []*bundle.Task) {
	p.record(history.Record{State: string(model.Dropped), Reason: model.ReasonPurged}, service, stored)
}

func (p *Process) record(r history.Record, service string, stored []*bundle.Task) {
	s, tasks := &model.Service{Name: service}, make([]*model.Task, len(stored))
	for i, t := range stored {
		tasks[i] = &model.Task{Task: *t, Service: s}
	}
	p.history.Add(r, tasks)
}

// Find returns what became of the tasks that have an id or a reference.
func (p *Process) Find(ctx context.Context, id string) ([]history.Record, error) {
	return p.history.Find(ctx, id)
}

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

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/deadletter"
	"github.com/postlude-dev/postlude/runner/internal/fleet"
	"github.com/postlude-dev/postlude/runner/internal/history"
	"github.com/postlude-dev/postlude/runner/internal/janitor"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/safecall"
	"github.com/postlude-dev/postlude/runner/internal/stats"
	"github.com/postlude-dev/postlude/runner/internal/supersede"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
	"github.com/postlude-dev/postlude/runner/internal/tenancy"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
	"github.com/postlude-dev/postlude/runner/internal/writer"
)

const maxServices = 256

// Config describes the process.
type Config struct {
	// Queues are the durable queues, best first.
	Queues []backend.Queue
	// QueueOnly says that the process sends nothing, and LeaveBacklog that it sends only its own tasks.
	QueueOnly, LeaveBacklog bool
	// Version is what the fleet is told of the program.
	Version string
	// History is how long the history is kept. A negative time turns it off.
	History time.Duration
	// MaxAge returns the maximum age for a service that is not registered.
	MaxAge func(service string) time.Duration
	// OnOutcome and Trace may be nil.
	OnOutcome func(stats.Outcome)
	Trace     func(ctx context.Context, service string, parents []string, send func(context.Context) error) error
	Logger    *slog.Logger
}

// Shared is the stages that serve all services. It is safe for concurrent use.
type Shared struct {
	Clock    supersede.Clock
	Queue    *tiers.Stack
	Writer   *writer.Writer
	Dead     *deadletter.Store
	Ledger   *stats.Ledger
	History  *history.History
	Hook     *stats.Hook
	Caller   *safecall.Caller
	Fleet    *fleet.Fleet
	Problems problem.Set

	// These own the goroutines. A shutdown stops them in this order.
	Consumers, Calls, Background *syncx.Group

	cfg          Config
	unsent       problem.Set  // only for its log lines
	repeatsUntil atomic.Int64 // Unix seconds; see Commit

	mu        sync.Mutex
	pipelines atomic.Pointer[map[string]*Pipeline] // replaced, never changed
}

// Start builds the shared stages and starts their goroutines. It waits for no queue.
func Start(cfg Config) *Shared {
	sh := &Shared{cfg: cfg, Consumers: syncx.NewGroup(), Calls: syncx.NewGroup(), Background: syncx.NewGroup(), Problems: problem.Set{Log: cfg.Logger}}
	sh.unsent.Log = cfg.Logger
	sh.pipelines.Store(&map[string]*Pipeline{})
	sh.Queue = tiers.New(cfg.Logger, cfg.Queues...)
	sh.Queue.FindUnopened(context.Background())
	sh.Caller = safecall.New(cfg.Logger, sh.Calls.Stopped())
	sh.Hook = stats.NewHook(cfg.OnOutcome, sh.Caller, cfg.Logger)
	sh.Ledger = stats.New(stats.Config{Add: sh.Queue.Add, Accounts: sh.Queue.Accounts, Ended: sh.ended, Logger: cfg.Logger})
	sh.History = history.New(sh.Queue, cfg.History, func(service string, n int) { sh.Ledger.Account(service).Note("not_in_history", n) })
	sh.Dead = &deadletter.Store{Queue: sh.Queue, Durable: len(cfg.Queues) > 0, Deleted: sh.Ledger.CountDropped, Retried: sh.retried}
	sh.Writer = writer.New(writer.Config{
		Put: sh.Queue.Put, AddDead: sh.Dead.Add, Finish: sh.Ledger.Finish, BeforeWrite: sh.beforeWrite, AfterWrite: sh.afterWrite,
		Throttle: !cfg.QueueOnly, // Queue mode promises a write within moments.
	})
	presence := fleet.Config{Announce: sh.Queue.Announce, Describe: sh.describe}
	if cfg.LeaveBacklog { // A short-lived command is no member of the fleet.
		presence.Describe = nil
	}
	sh.Fleet = fleet.New(presence)
	sh.startBackground()
	return sh
}

func (sh *Shared) startBackground() {
	bg := sh.Background
	bg.Go(sh.Writer.Run)
	bg.Go(sh.Hook.Run)
	bg.Every(time.Second, sh.Queue.Recheck)
	bg.Every(time.Second, sh.Share)
	bg.Every(fleet.BeatEvery, sh.beat)
	bg.Every(fleet.BeatEvery, sh.forgetVersions)
	bg.Every(5*time.Second, sh.Queue.Maintain)
	bg.Every(10*time.Second, sh.Dead.Promote)
	bg.Every(time.Minute, sh.Ledger.Summarize)
	if !sh.cfg.LeaveBacklog {
		j := janitor.Config{Queue: sh.Queue, Unserved: sh.unserved, ExpireLetters: sh.Dead.Expire, AddDead: sh.Dead.Add, Finish: sh.Ledger.Finish}
		sh.Consumers.Go(func(ctx context.Context) {
			for wait := 10 * time.Second; syncx.Sleep(ctx, wait); wait = time.Minute {
				j.Run(ctx)
			}
		})
	}
}

// reads reports whether the process drains its services' queues.
func (sh *Shared) reads() bool { return !sh.cfg.QueueOnly && !sh.cfg.LeaveBacklog }

// Pipelines returns the registered services by name. The caller must not change the map.
func (sh *Shared) Pipelines() map[string]*Pipeline { return *sh.pipelines.Load() }

// Add builds and starts a service's pipeline.
func (sh *Shared) Add(d Definition) (*Pipeline, error) {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	pipelines := maps.Clone(sh.Pipelines())
	switch {
	case pipelines[d.Service.Name] != nil:
		return nil, errors.New("a service of that name is already registered")
	case len(pipelines) >= maxServices:
		return nil, fmt.Errorf("%w: a runner has at most %d services", model.ErrLimit, maxServices)
	}
	sh.Queue.AddService(d.Service)
	p := sh.newPipeline(d)
	pipelines[d.Service.Name] = p
	sh.pipelines.Store(&pipelines)
	p.start()
	return p, nil
}

// Share stores this process's key versions, counts and history for the fleet.
func (sh *Shared) Share(ctx context.Context) {
	for _, p := range sh.Pipelines() {
		p.versions.Publish(ctx)
		p.claims.Flush(ctx)
		p.watchSkips()
	}
	sh.Ledger.Flush(ctx)
	sh.History.Flush(ctx)
}

// Leave tells the fleet that this process is stopping.
func (sh *Shared) Leave(ctx context.Context) {
	if sh.cfg.LeaveBacklog || sh.Queue.Degraded() { // What it announced expires by itself.
		return
	}
	sh.Fleet.Leave(ctx)
	sh.Queue.Leave(ctx, sh.Fleet.OtherSenders)
}

func (sh *Shared) forgetVersions(ctx context.Context) {
	for _, p := range sh.Pipelines() {
		p.versions.Forget(ctx)
	}
}

// unserved returns the service of a queue that no process drains, if this process may age its tasks.
func (sh *Shared) unserved(name string) *model.Service {
	base := tenancy.Base(name)
	if !sh.reads() || sh.sends(base) || sh.Fleet.OtherSenders(base) > 0 {
		return nil
	}
	if p := sh.Pipelines()[name]; p != nil {
		return p.Service
	}
	return &model.Service{Name: name, MaxAge: sh.cfg.MaxAge(base)}
}

func (sh *Shared) sends(service string) bool {
	p := sh.Pipelines()[service]
	return p != nil && !p.Disabled && sh.reads()
}

// ended is told of tasks of one service that have ended.
func (sh *Shared) ended(tasks []*model.Task, fate model.Fate, reason string) {
	sh.Hook.Add(tasks, fate, reason)
	sh.History.Add(history.Record{State: string(fate), Reason: reason}, tasks)
	if p := sh.Pipelines()[tasks[0].Service.Name]; p != nil {
		if p.versions.Ended(tasks); fate == model.Dropped && reason != model.ReasonDuplicate {
			p.claims.Release(tasks)
		}
	}
}

func (sh *Shared) beforeWrite(ctx context.Context, tasks []*model.Task) {
	p := sh.Pipelines()[tasks[0].Service.Name]
	if tasks[0].Cause != nil {
		p.versions.Pin(tasks, deadletter.Retention)
		p.claims.Release(tasks)
		p.claims.Flush(ctx)
	}
	// Another process must know that a task is superseded before it can read the task.
	p.versions.Publish(ctx)
}

func (sh *Shared) afterWrite(ctx context.Context, tasks []*model.Task, began time.Time) {
	// A task whose caller is refused must supersede nothing, so this cannot come sooner.
	p, noted := sh.Pipelines()[tasks[0].Service.Name], false
	for i, t := range tasks {
		if t.Commit != nil && t.Keys != "" {
			p.versions.Note(tasks[i : i+1])
			noted = true
		}
	}
	if noted {
		p.versions.Publish(ctx)
	}
	for len(tasks) > 0 {
		first, n := tasks[0], 1
		for n < len(tasks) && tasks[n].Leased() == first.Leased() && tasks[n].Due.Equal(first.Due) {
			n++
		}
		switch {
		case first.Scheduled():
			sh.History.Add(history.Record{State: history.Scheduled, At: began, Due: first.Due}, tasks[:n])
		case !first.Leased():
			sh.History.Add(history.Record{State: history.Queued, At: began}, tasks[:n])
		}
		tasks = tasks[n:]
	}
}

func (sh *Shared) retried(service string, stored []*bundle.Task, began time.Time) {
	s, tasks := &model.Service{Name: service}, make([]*model.Task, len(stored))
	for i, t := range stored {
		tasks[i] = &model.Task{Task: *t, Service: s}
	}
	sh.History.Add(history.Record{State: history.Queued, At: began}, tasks)
}

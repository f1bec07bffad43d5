// Package order sends the tasks of each key of a service in the order of their deferring.
//
// While the service's queue is empty, fresh tasks go inline, and the dispatcher
// keeps their order. Once one task has to wait, all go through the service's log,
// which one process at a time reads. That process merges the log's bundles by
// time, and passes a task to the dispatcher only when no older one can turn up.
package order

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
)

const (
	// mergeDelay is the time that a task may take from its deferring to the log.
	mergeDelay = 250 * time.Millisecond
	// pollEvery is how often a process looks at a log that it does not read.
	pollEvery = 500 * time.Millisecond
	// maxStall is how long the reader waits for an older bundle that is not in the log
	// and does not move. asynq takes up to two minutes to recover a killed worker's.
	maxStall = 150 * time.Second
	// maxOutageWait is how long newer tasks wait for a backlog in a store that is unavailable.
	maxOutageWait = 15 * time.Minute
)

// Dispatcher is the part of the dispatch stage that a Sequencer uses.
type Dispatcher interface {
	Snapshot() model.Departures
	SetBacklog(found bool, before model.Departures) (queueing bool)
	BeganQueueing() <-chan struct{}
	AddInOrder(send, store []*model.Task, before model.Departures) bool
	Revoke(...*model.Lease) []*model.Task
	Store([]*model.Task)
}

// Config is what a Sequencer works with.
type Config struct {
	Service    *model.Service
	Queue      *tiers.Stack
	Dispatcher Dispatcher
	// Derive gives a stored task that has no order key the one of its payload.
	Derive func(context.Context, []bundle.Task)
	// Unreadable deals with an entry that cannot be decoded. Nil says that it may be deleted.
	Unreadable func(ctx context.Context, entry []byte, durable bool, why error) error
	// Released counts the tasks that are done although their entry is still in the log.
	Released *atomic.Int64
	// IgnoreBacklog keeps only this process's own tasks in order.
	IgnoreBacklog bool
}

// Sequencer orders the tasks of one service. It is safe for concurrent use, but
// only one goroutine may call Run at a time.
type Sequencer struct {
	cfg        Config
	owner      string
	wake       chan struct{}
	ready      chan struct{} // closed after the first look at the queue
	markReady  func()
	maxSkipped int

	backlogSeen atomic.Int64 // Unix milliseconds: when the top tier last answered, if it had tasks then
	adopted     atomic.Bool  // since the last step
	overLimit   atomic.Bool

	// Only Run uses these.
	stalledAt    time.Time // the oldest task outside the log
	stalledSince time.Time
	undeleted    map[tiers.Log][]string // entries that are done, in a tier that was unavailable
}

// New returns a Sequencer.
func New(cfg Config) *Sequencer {
	s := &Sequencer{
		cfg: cfg, owner: model.NewID(), wake: make(chan struct{}, 1), ready: make(chan struct{}),
		maxSkipped: defaultMaxSkipped, undeleted: map[tiers.Log][]string{},
	}
	if s.markReady = sync.OnceFunc(func() { close(s.ready) }); cfg.IgnoreBacklog {
		s.markReady()
	}
	return s
}

// Ready returns a channel that is closed once fresh tasks may be dispatched.
func (s *Sequencer) Ready() <-chan struct{} { return s.ready }

// OverLimit reports whether the log waits because too many of its entries do.
func (s *Sequencer) OverLimit() bool { return s.overLimit.Load() }

// BacklogSeen returns when the top tier last answered, in Unix milliseconds, or zero if it had no tasks then.
func (s *Sequencer) BacklogSeen() int64 { return s.backlogSeen.Load() }

// SawBacklog takes the [Sequencer.BacklogSeen] of a process that has stopped.
func (s *Sequencer) SawBacklog(at int64) { s.backlogSeen.Store(max(at, s.backlogSeen.Load())) }

// AddLeased moves tasks from the service's queue to its log. Tasks get there if they
// were scheduled, retried by hand, or stored by a process that kept no order.
func (s *Sequencer) AddLeased(tasks []*model.Task) {
	s.adopted.Store(true)
	s.cfg.Service.Sink.Store(tasks)
}

// Revoke returns nothing, since no task that AddLeased has taken waits here.
func (s *Sequencer) Revoke(...*model.Lease) []*model.Task { return nil }

// LookOnce decides whether fresh tasks may go inline, if Run has ended before it could.
func (s *Sequencer) LookOnce(ctx context.Context) {
	select {
	case <-s.ready:
	default:
		s.look(ctx)
	}
}

// Watch wakes Run when the queue may have new tasks, until ctx ends.
func (s *Sequencer) Watch(ctx context.Context) { s.cfg.Queue.Watch(ctx, s.cfg.Service.Name, s.wake) }

// Run chooses between sending inline and queueing until ctx ends. If read is set, it
// also reads the log whenever no other process does.
func (s *Sequencer) Run(ctx context.Context, read bool) {
	for ctx.Err() == nil {
		v, queueing := s.look(ctx)
		switch logs := v.readable(); {
		case len(logs) > 0 && read && s.read(ctx, logs):
		case len(logs) > 0:
			syncx.Sleep(ctx, pollEvery)
		default:
			var poll <-chan time.Time
			if queueing || len(v.states) > 0 && v.states[0].Err != nil {
				poll = time.After(pollEvery)
			}
			select {
			case <-s.wake:
			case <-s.cfg.Dispatcher.BeganQueueing():
			case <-poll:
			case <-ctx.Done():
			}
		}
	}
}

// look surveys the queue, and makes fresh tasks go to the log for as long as anything waits.
func (s *Sequencer) look(ctx context.Context) (_ view, queueing bool) {
	before := s.cfg.Dispatcher.Snapshot()
	if s.cfg.IgnoreBacklog && !before.Queueing {
		return view{}, false
	}
	v := s.survey(ctx)
	if ctx.Err() != nil {
		return view{}, false
	}
	defer s.markReady()
	return v, s.cfg.Dispatcher.SetBacklog(!v.empty(), before)
}

// Package order sends the tasks of each key of a service in the order of their deferring.
//
// While the service's queue is empty, fresh tasks go inline, and the dispatcher
// keeps their order. Once one task has to wait, all go through the service's log,
// which one process at a time reads. That process merges the log's bundles by
// time, and passes a task to the dispatcher only when no older one can turn up.
package order

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/retry"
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
	AddLeased([]*model.Task)
	Revoke(...*model.Lease) []*model.Task
	Withdraw(leaving []*model.Task, fromCall bool) []*model.Task
	SendInline()
}

// Config is what a Sequencer works with.
type Config struct {
	Service    *model.Service
	Queue      *tiers.Stack
	Dispatcher Dispatcher
	// Write stores tasks. It must not block.
	Write func([]*model.Task)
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
	cfg   Config
	owner string
	wake  chan struct{}
	ready chan struct{} // closed after the first look at the queue

	// These count the tasks that were passed to Write and are not stored yet.
	freshUnwritten, leasedUnwritten atomic.Int64

	// mu makes it one step to withdraw tasks from the dispatcher and write them.
	mu           sync.Mutex
	queueing     bool // fresh tasks go to the log
	writes       int  // calls of Write
	leasedWrites int  // those with a leased task

	// Only Run uses these.
	backlogSeen  time.Time // when the top tier last answered, if it had tasks then
	stalledAt    time.Time // the oldest task outside the log
	stalledSince time.Time
	undeleted    map[tiers.Log][]string // entries that are done, in a tier that was unavailable
}

// New returns a Sequencer.
func New(cfg Config) *Sequencer {
	s := &Sequencer{cfg: cfg, owner: model.NewID(), wake: make(chan struct{}, 1), ready: make(chan struct{}), undeleted: map[tiers.Log][]string{}}
	if cfg.IgnoreBacklog {
		close(s.ready)
	}
	return s
}

// Ready returns a channel that is closed once fresh tasks may be dispatched.
func (s *Sequencer) Ready() <-chan struct{} { return s.ready }

// Store writes tasks to the log, along with the waiting ones that must not overtake
// them. fromCall says that the tasks' own call has ended. It never blocks.
func (s *Sequencer) Store(tasks []*model.Task, fromCall bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cfg.Write(s.withdraw(tasks, fromCall))
}

// Committing is Store for tasks that the caller writes itself.
func (s *Sequencer) Committing(tasks []*model.Task) {
	tasks = slices.DeleteFunc(slices.Clone(tasks), (*model.Task).Scheduled)
	if len(tasks) == 0 {
		return
	}
	own := make(map[*model.Task]bool, len(tasks))
	for _, t := range tasks {
		own[t] = true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cfg.Write(slices.DeleteFunc(s.withdraw(tasks, false), func(t *model.Task) bool { return own[t] }))
}

// withdraw must be called with the mutex held.
func (s *Sequencer) withdraw(tasks []*model.Task, fromCall bool) []*model.Task {
	if !s.queueing {
		syncx.Signal(s.wake)
	}
	s.queueing = true
	s.writes++
	tasks = s.cfg.Dispatcher.Withdraw(tasks, fromCall)
	for _, t := range tasks {
		if !t.Due.IsZero() { // The log has no delays of its own.
			t.Postpone(t.Due)
			t.Due = time.Time{}
		}
		if t.Unwritten = &s.freshUnwritten; t.Leased() {
			t.Unwritten = &s.leasedUnwritten
			s.leasedWrites++
		}
		t.Unwritten.Add(1)
	}
	return tasks
}

// HoldBack returns the tasks of a batch that may be sent although the plan stores
// others of it. It adds the rest to the plan.
func HoldBack(plan *retry.Plan, batch []*model.Task) []*model.Task {
	if len(plan.Store) == 0 {
		return batch
	}
	stored := map[string]bool{}
	for _, t := range plan.Store {
		stored[t.OrderKey()] = t.OrderKey() != ""
	}
	held, send := model.Partition(batch, func(t *model.Task) bool { return stored[t.OrderKey()] })
	plan.Store = append(plan.Store, held...)
	return send
}

// Adopt moves a bundle from the service's queue to its log. Tasks get there if they
// were scheduled, retried by hand, or stored by a process that kept no order.
func (s *Sequencer) Adopt(ctx context.Context, b *backend.Bundle, durable bool) error {
	stored, err := bundle.Decode(b.Data)
	if err != nil {
		return s.cfg.Unreadable(ctx, b.Data, durable, err)
	}
	s.cfg.Derive(ctx, stored)
	tasks, oldest := make([]*bundle.Task, len(stored)), stored[0].Since
	for i := range stored {
		tasks[i], oldest = &stored[i], min(oldest, stored[i].Since)
	}
	entry := []*backend.Bundle{{
		Service: s.cfg.Service.Name, Data: bundle.Encode(tasks), Tasks: len(tasks), Oldest: time.UnixMilli(oldest), Ordered: true, Replaces: true,
	}}
	for ctx.Err() == nil {
		// A cancelled write may still be stored and then be sent twice.
		if _, err := s.cfg.Queue.Put(context.WithoutCancel(ctx), entry, durable); err == nil {
			syncx.Signal(s.wake)
			return nil
		}
		syncx.Sleep(ctx, time.Second)
	}
	return ctx.Err()
}

// LookOnce decides whether fresh tasks may go inline, if Run has ended before it could.
func (s *Sequencer) LookOnce(ctx context.Context) {
	select {
	case <-s.ready:
		return
	default:
	}
	for _, state := range s.cfg.Queue.Survey(ctx, s.cfg.Service.Name) {
		if !state.Heads.Oldest(time.Now()).IsZero() {
			s.Store(nil, false)
		}
	}
}

// Watch wakes Run when the queue may have new tasks, until ctx ends.
func (s *Sequencer) Watch(ctx context.Context) { s.cfg.Queue.Watch(ctx, s.cfg.Service.Name, s.wake) }

// Run chooses between sending inline and queueing until ctx ends. If read is set, it
// also reads the log whenever no other process does.
func (s *Sequencer) Run(ctx context.Context, read bool) {
	for ctx.Err() == nil {
		v, queueing := s.look(ctx)
		log, found := v.readable()
		switch {
		case found && read && s.read(ctx, log):
		case found:
			syncx.Sleep(ctx, pollEvery)
		default:
			var poll <-chan time.Time
			if queueing || len(v.states) > 0 && v.states[0].Err != nil {
				poll = time.After(pollEvery)
			}
			select {
			case <-s.wake:
			case <-poll:
			case <-ctx.Done():
			}
		}
	}
}

// look surveys the queue, and makes fresh tasks go to the log for as long as anything waits.
func (s *Sequencer) look(ctx context.Context) (_ view, queueing bool) {
	s.mu.Lock()
	writes, idle := s.writes, s.cfg.IgnoreBacklog && !s.queueing
	s.mu.Unlock()
	if idle {
		return view{}, false
	}
	written := s.freshUnwritten.Load()+s.leasedUnwritten.Load() == 0
	v := s.survey(ctx)
	if ctx.Err() != nil {
		return view{}, false
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	switch empty := v.empty(); {
	case !empty && !s.queueing:
		s.cfg.Write(s.withdraw(nil, false))
	case empty && s.queueing && written && writes == s.writes:
		s.queueing = false
		s.cfg.Dispatcher.SendInline()
	}
	select {
	case <-s.ready:
	default:
		close(s.ready)
	}
	return v, s.queueing
}

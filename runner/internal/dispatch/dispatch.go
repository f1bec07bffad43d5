// Package dispatch decides when to call a service, and with which tasks. Fresh
// and leased tasks wait here until the breaker, the rate limits and the
// pace allow a call. Those that leave without one go to the service's sink.
package dispatch

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/blame"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/pace"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// The most fresh tasks that wait in a dispatcher. More go to the queue.
const (
	MaxFresh      = 20_000
	maxFreshBytes = 16 << 20
)

// Config is what a dispatcher works with.
type Config struct {
	Service *model.Service
	Breaker *breaker.Breaker
	// Calls owns the goroutine of each call.
	Calls *syncx.Group
	// Call makes a call, and passes every task on.
	Call func(context.Context, *Call) model.Result
	// MaxCallTime bounds one Call. A probe is reserved for that long.
	MaxCallTime time.Duration
	// Fleet, if set, limits the calls of all processes together.
	Fleet Limiter
	// A partitioned service needs these. AssignPartitions gives each task its partition, and may run
	// user code. OnSetAside hears that tasks were stored to wait for theirs, and must not block.
	AssignPartitions func([]*model.Task)
	OnSetAside       func()
}

// endpoint is what judges calls and sizes them: the service's, or a partition's.
type endpoint struct {
	breaker *breaker.Breaker
	judge   blame.Judge
	sizer   sizer
}

func newEndpoint(s *model.Service, b *breaker.Breaker) endpoint {
	return endpoint{b, blame.Judge{FailureCodes: b.Settings().FailureStatusCodes}, newSizer(s.BatchSize, s.Timeout)}
}

// Limiter spaces calls. It must be safe for concurrent use.
type Limiter interface {
	// Wait returns how long the next call must wait. If that is zero and take is set, it counts a call.
	Wait(take bool) time.Duration
	// Refund takes back the last call that was counted.
	Refund()
}

// Dispatcher starts the calls of one service. It is safe for concurrent use.
type Dispatcher struct {
	cfg     Config
	limiter *rate.Limiter
	wake    chan struct{}
	// beganQueueing is signalled when fresh tasks begin to pass on to the queue.
	beganQueueing chan struct{}
	// These count the tasks of an ordered service that are on their way to the queue.
	freshUnwritten, leasedUnwritten atomic.Int64

	mu                   sync.Mutex
	fresh, backlog       model.List // the backlog has the leased tasks
	closed               bool       // no call starts; tasks pass on to the queue
	queueing             bool       // fresh tasks pass on to the queue, behind older ones
	stores, leasedStores int        // how often tasks of an ordered service have left for the queue, and leased ones
	sweepAt              time.Time  // no task is overdue before this; zero if none waits
	searchAt             time.Time  // the last search found no free task; the next waits until then
	backlogChanged       bool       // since onBreakerOpen last searched it
	calls                int        // under way, not counting a probe
	pace                 *pace.Pace
	whole                endpoint    // the service
	partitions           *partitions // nil unless the service has them
	asideAt              time.Time   // when setAside next looks at the lists
	idleUntil            time.Time   // no batch is ready before this, unless a task arrives or a call ends
	expediters           int
	batches              int
	busyKeys             map[string]bool      // of the tasks in calls
	inlineUntil          map[string]time.Time // by order key: when the call with its fresh tasks will be over
	probed               []string             // the ids of the latest probes' tasks, oldest first
	probeEnding          chan struct{}        // set while a probe is under way, and closed when its task has been passed on
	gatherUntil          time.Time            // further bundles may arrive until then
	failedProbe          bool                 // the last call was one
}

// New returns a dispatcher. It starts no call before Run.
func New(cfg Config) *Dispatcher {
	limit := rate.Inf
	if cfg.Service.RatePerSecond > 0 {
		limit = rate.Limit(cfg.Service.RatePerSecond)
	}
	d := &Dispatcher{
		cfg: cfg, limiter: rate.NewLimiter(limit, 1), wake: make(chan struct{}, 1), beganQueueing: make(chan struct{}, 1),
		pace:  pace.New(pace.Config{Start: cfg.Service.Concurrency, Ceiling: cfg.Service.Ceiling(), Timeout: cfg.Service.Timeout}),
		whole: newEndpoint(cfg.Service, cfg.Breaker),
		fresh: model.List{IgnorePriority: cfg.Service.Ordered}, backlog: model.List{IgnorePriority: cfg.Service.Ordered},
		busyKeys: map[string]bool{}, inlineUntil: map[string]time.Time{},
	}
	if cfg.Service.Partition != nil {
		d.partitions = newPartitions(cfg.Service, cfg.Breaker.Settings())
	}
	return d
}

// endpointOf returns the endpoint whose batch size applies to a task. The mutex must be held.
func (d *Dispatcher) endpointOf(t *model.Task) *endpoint {
	if p := d.partitions.of(t); p != nil {
		return &p.endpoint
	}
	return &d.whole
}

// assign must be called without the mutex.
func (d *Dispatcher) assign(tasks []*model.Task) {
	if d.partitions != nil {
		d.cfg.AssignPartitions(tasks)
	}
}

// Add takes fresh tasks whose budget ends at deadline. It never blocks.
func (d *Dispatcher) Add(tasks []*model.Task, deadline time.Time) {
	startBy := deadline.Add(-d.cfg.Service.Timeout)
	d.assign(tasks)
	d.mu.Lock()
	if d.closed || d.queueing || d.cfg.Service.AlwaysQueued() {
		d.store(tasks)
		d.mu.Unlock()
		return
	}
	for _, t := range tasks {
		t.StartBy = startBy
		d.fresh.Push(t)
	}
	// Run has nothing to do while no call may start and its timer is early enough.
	wake := d.calls < d.pace.Limit() || d.sweepAt.IsZero() || startBy.Before(d.sweepAt) || d.partitions != nil
	d.idleUntil = time.Time{}
	d.sweepBy(startBy)
	d.requeueOrDrop(model.ReasonOverload, d.fresh.Shed(MaxFresh, maxFreshBytes))
	d.mu.Unlock()
	if wake {
		syncx.Signal(d.wake)
	}
}

// AddLeased takes tasks that were read from the queue.
func (d *Dispatcher) AddLeased(tasks []*model.Task) {
	d.assign(tasks)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.addLeased(tasks)
}

func (d *Dispatcher) addLeased(tasks []*model.Task) {
	if len(tasks) == 0 {
		return
	}
	if d.backlog.Len() == 0 {
		d.gatherUntil = time.Now().Add(gatherTime)
	}
	for _, t := range tasks {
		t.StartBy = time.UnixMilli(t.Since).Add(d.cfg.Service.MaxAge)
		d.backlog.Push(t)
		d.sweepBy(t.StartBy)
	}
	d.backlogChanged, d.idleUntil = true, time.Time{}
	syncx.Signal(d.wake)
}

// Return takes back the tasks of a call that have not ended. Those to resend go
// before the waiting ones, unless they may not be sent from here any more.
func (d *Dispatcher) Return(resend, store []*model.Task) {
	if len(resend)+len(store) == 0 {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	out, back := model.Partition(resend, func(t *model.Task) bool {
		return d.closed || t.Leased() && t.Lease.Revoked() || !t.Leased() && d.queueing
	})
	for _, t := range back {
		d.sweepBy(t.StartBy)
	}
	leased, fresh := model.Partition(back, (*model.Task).Leased)
	d.fresh.PushFront(fresh)
	d.backlog.PushFront(leased)
	syncx.Signal(d.wake) // Run's next sweep may now be due sooner.

	dead, queued := model.Partition(append(store, out...), func(t *model.Task) bool { return t.Cause != nil })
	for _, t := range queued {
		delete(d.inlineUntil, t.OrderKey()) // That call is over.
	}
	d.store(queued)
	d.cfg.Service.Sink.Store(dead)
}

// Revoke removes and returns the waiting tasks of leases. Those that are in a
// call will not wait here again.
func (d *Dispatcher) Revoke(leases ...*model.Lease) []*model.Task {
	d.mu.Lock()
	if ending := d.probeEnding; ending != nil {
		// If the probe fails its task comes back, and its bundle can stay as it is.
		d.mu.Unlock()
		<-ending
		d.mu.Lock()
	}
	defer d.mu.Unlock()
	revoked := make(map[*model.Lease]bool, len(leases))
	for _, lease := range leases {
		lease.Revoke()
		revoked[lease] = true
	}
	return d.backlog.Remove(func(t *model.Task) bool { return revoked[t.Lease] })
}

// Close starts no further call, and queues the fresh tasks, now and from now on.
func (d *Dispatcher) Close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.closed = true
	d.store(d.fresh.TakeAll())
}

// Store queues tasks, so that no waiting task overtakes them nor they one. It never blocks.
func (d *Dispatcher) Store(tasks []*model.Task) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.store(tasks)
}

// store must be called with the mutex held, since no call may start between a task's
// leaving and its followers'.
func (d *Dispatcher) store(tasks []*model.Task) {
	if len(tasks) > 0 && d.cfg.Service.Ordered {
		tasks = d.withFollowers(tasks)
	}
	d.cfg.Service.Sink.Store(tasks)
}

// requeueOrDrop must be called with the mutex held.
func (d *Dispatcher) requeueOrDrop(reason string, tasks []*model.Task) {
	if d.cfg.Service.DropOnOpen {
		var dropped []*model.Task
		dropped, tasks = model.Partition(tasks, (*model.Task).Droppable)
		model.End(dropped, model.Dropped, reason)
	}
	if len(tasks) > 0 {
		d.store(tasks)
	}
}

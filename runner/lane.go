package runner

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
)

// What a lane holds of fresh tasks. More spills to the queue.
const (
	laneTasks  = 20_000
	laneWeight = 16 << 20
)

// loader decodes and checks a batch. It returns a cause for each task that is
// unfit to send, and the call that sends the others.
type loader func(batch []*task) (send func(context.Context) error, unfit []*cause)

// lane is where one service's tasks wait for a sender, fresh and queued alike.
type lane struct {
	Settings
	name    string
	runner  *Runner
	load    loader
	breaker *breaker.Breaker
	limiter *rate.Limiter
	account *account
	marks   *marks
	wake    chan struct{}

	// goneFromHolds counts tasks that have left bundles which are still held,
	// and which the queue therefore still counts.
	goneFromHolds atomic.Int64

	mu             sync.Mutex
	fresh, backlog waitlist
	closed         bool      // the lane sends no more; tasks pass on to the queue
	sweepAt        time.Time // no task's time is up before this; zero if none waits
	searchAt       time.Time // the last search found no free task; the next waits until then
	untidy         bool      // the backlog changed since the last refusal
	senders        int       // calls under way, a probe aside
	ramp           ramp
	batches        int
	busyKeys       map[string]bool
	lastProbe      string
}

func newLane(r *Runner, name string, s Settings, b *breaker.Breaker, load loader) *lane {
	limit := rate.Inf
	if s.RatePerSecond > 0 {
		limit = rate.Limit(s.RatePerSecond)
	}
	return &lane{
		Settings: s, name: name, runner: r, load: load, breaker: b,
		limiter:  rate.NewLimiter(limit, 1),
		account:  r.ledger.account(name),
		marks:    &marks{store: r.store, service: name, ttl: s.MaxAge + deadRetention, unpublished: map[string]int64{}},
		wake:     make(chan struct{}, 1),
		closed:   r.cfg.Mode == ModeQueue,
		ramp:     ramp{width: s.Concurrency, max: s.Concurrency},
		busyKeys: map[string]bool{},
	}
}

func (l *lane) start() {
	r := l.runner
	var hold func(context.Context, *backend.Bundle, bool) error
	if r.cfg.Mode == ModeInline {
		r.calls.run(l.dispatch)
		if !r.cfg.LeaveBacklog {
			hold = l.hold
		}
	}
	r.consumers.run(func(ctx context.Context) { r.store.Consume(ctx, l.name, l.window(), hold) })
}

// accept makes a task of an encoded value.
func (l *lane) accept(ctx context.Context, payload []byte, opts []Option) error {
	t := newTask(opts)
	switch {
	case t.fn != nil:
		return errors.New("MaxCost and Guard are for function tasks; a service has its own timeout and breaker")
	case len(payload) > maxPayload:
		return fmt.Errorf("%w: the payload takes %d bytes, and may take %d", ErrLimit, len(payload), maxPayload)
	case len(t.ID) > maxID:
		return fmt.Errorf("%w: the id takes %d bytes, and may take %d", ErrLimit, len(t.ID), maxID)
	case len(t.Keys) > maxKeys*bundle.KeySize:
		return fmt.Errorf("%w: a task has at most %d keys", ErrLimit, maxKeys)
	case t.ID == "":
		t.ID = newID()
	}
	now := time.Now()
	t.lane, t.Payload, t.Since = l, payload, now.UnixMilli()
	if t.Keys != "" {
		t.Stamp = l.runner.stamps.next(now)
	}
	return l.runner.submit(ctx, t)
}

// addFresh takes tasks whose scope has just ended.
func (l *lane) addFresh(tasks []*task, deadline time.Time) {
	l.marks.note(tasks)
	until := deadline.Add(-l.Timeout)
	l.mu.Lock()
	if l.closed {
		l.mu.Unlock()
		l.runner.outbox.add(tasks)
		return
	}
	for _, t := range tasks {
		t.until = until
		l.fresh.push(t)
	}
	// With every sender busy and a sweep set, the dispatcher would wake for nothing.
	wake := l.senders < l.ramp.width || l.sweepAt.IsZero() || until.Before(l.sweepAt)
	l.sweepBy(until)
	spilt := l.fresh.shed(laneTasks, laneWeight)
	l.mu.Unlock()
	if wake {
		backend.Signal(l.wake)
	}
	l.postpone(spilt, reasonOverload)
}

// giveBack returns tasks from a call to the front of the lane.
func (l *lane) giveBack(tasks []*task) {
	l.mu.Lock()
	out, back := partition(tasks, func(t *task) bool { return l.closed || t.hold != nil && t.hold.ending })
	for _, t := range back {
		l.sweepBy(t.until)
	}
	held, fresh := partition(back, func(t *task) bool { return t.hold != nil })
	l.fresh.pushFront(fresh)
	l.backlog.pushFront(held)
	l.mu.Unlock()
	l.runner.outbox.add(out)
}

// postpone sees off tasks that cannot be delivered now: to the queue, or, if the
// operator waived retries, dropped for the given reason.
func (l *lane) postpone(tasks []*task, reason string) {
	if l.OnOpen == OnOpenDrop {
		var dropped []*task
		dropped, tasks = partition(tasks, l.droppable)
		l.runner.finish(dropped, FateDropped, reason)
	}
	l.runner.outbox.add(tasks)
}

func (l *lane) droppable(t *task) bool {
	return l.OnOpen == OnOpenDrop && !t.Has(bundle.Durable)
}

// bury makes dead letters of tasks.
func (l *lane) bury(c *cause, tasks ...*task) {
	for _, t := range tasks {
		t.cause = c
	}
	l.runner.outbox.add(tasks)
}

// close starts no further call, and queues the fresh tasks that wait.
func (l *lane) close() {
	l.mu.Lock()
	l.closed = true
	tasks := l.fresh.takeAll()
	l.mu.Unlock()
	l.runner.outbox.add(tasks)
}

// do makes a synchronous call.
func (l *lane) do(ctx context.Context, fn func(context.Context) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	permit, err := l.breaker.Allow(ctx)
	if err != nil {
		return err
	}
	heard := errNoCall
	defer func() { permit.Done(heard) }()
	if err := l.limiter.Wait(ctx); err != nil {
		return fmt.Errorf("runner: rate limit of %q: %w", l.name, err)
	}
	permit = permit.Restart()

	var unguarded *breaker.Breaker // only contains a panic
	err = unguarded.Do(ctx, fn)
	switch heard = err; {
	case err == nil, verdictOf(err, failed) == rejected:
	case errors.Is(ctx.Err(), context.Canceled):
		heard = breaker.Mark(err, breaker.Neutral)
	default:
		l.account.fail(err, 0)
	}
	return err
}

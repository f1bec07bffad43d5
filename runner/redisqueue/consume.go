package redisqueue

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hibiken/asynq"
	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// requeueAfter is how long a stopping asynq server waits for its handlers. It then
// puts the bundles of those that have not returned back at the front of the queue.
const requeueAfter = 250 * time.Millisecond

// consumer drains one service.
type consumer struct {
	*queue
	service  string
	usage    *backend.Usage
	handle   backend.Handler
	handling syncx.Counter
	stopped  chan struct{} // closed when the server has shut down
	requeued atomic.Bool
	refused  atomic.Uint32 // the scripts that Redis refused when they last ran
}

// Consume runs an asynq server for the service alone: a server's slots are shared
// by its queues, and a slow service would keep all of them.
func (q *queue) Consume(ctx context.Context, service string, w backend.Window, handle backend.Handler) {
	c := &consumer{queue: q, service: service, usage: backend.NewUsage(w), handle: handle, stopped: make(chan struct{})}
	q.use(service)
	client := newInterceptor(q, c.usage, ctx.Done(), c.report)
	server := asynq.NewServerFromRedisClient(client, asynq.Config{
		Concurrency:              w.Bundles,
		Queues:                   map[string]int{q.keys(service).queue: 1},
		TaskCheckInterval:        fastPoll,
		DelayedTaskCheckInterval: time.Second,
		JanitorInterval:          time.Hour, // no task is kept once done
		ShutdownTimeout:          requeueAfter,
		IsFailure:                func(error) bool { return false },
		RetryDelayFunc:           retryDelay,
		Logger:                   logger{q.log},
		LogLevel:                 asynq.WarnLevel,
	})
	err := server.Start(asynq.HandlerFunc(func(leased context.Context, t *asynq.Task) error {
		err := c.process(ctx, leased, t)
		if err != nil && ctx.Err() != nil && !errors.Is(err, backend.ErrLater) {
			// An error would send the bundle to the back of the queue, and only after a second.
			c.requeued.Store(true)
			<-c.stopped
		}
		return err
	}))
	if err != nil {
		q.log.Error("cannot drain the Redis queue", "service", service, "error", err)
		return
	}
	var watching sync.WaitGroup
	defer watching.Wait()
	watching.Go(func() { q.Watch(ctx, service, client.wake) })
	q.warnOfEviction(ctx)
	c.checkAsynq(ctx, client)
	<-ctx.Done()

	<-c.handling.Idle()
	server.Shutdown()
	close(c.stopped)
	<-c.handling.Idle() // asynq may have started one more while it stopped.
	q.problems.Clear(problem.CannotRead, service)
	if c.requeued.Load() {
		q.wakeOthers(ctx, service)
	}
}

// checkAsynq reports it if asynq has not run the scripts that the interceptor knows. It counts
// single seconds, because a Redis that fails or a process that is frozen delays the scripts too.
func (c *consumer) checkAsynq(ctx context.Context, client *interceptor) {
	for waited := time.Duration(0); syncx.Sleep(ctx, time.Second) && !client.recognises(); {
		if client.failed.Swap(false) {
			waited = 0
		} else if client.running.Load() == 0 {
			waited += time.Second
		}
		if waited >= allScriptsRunWithin {
			c.reportUnknownAsynq()
			return
		}
	}
}

func (c *consumer) process(ctx, leased context.Context, t *asynq.Task) error {
	c.handling.Add(1)
	defer c.handling.Add(-1)
	// A dequeue was under way at the stop. asynq requeues this bundle after requeueAfter,
	// so whatever a handler sent of it would be sent twice.
	if ctx.Err() != nil {
		return ctx.Err()
	}
	defer c.usage.Take(t.Payload())()
	handling, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(leased, func() { cancel(backend.ErrTakenBack) })()

	id, _ := asynq.GetTaskID(leased)
	entry := describe(id)
	b := &backend.Bundle{Service: c.service, Data: t.Payload(), Tasks: entry.Tasks, Oldest: entry.Oldest}
	if err := c.handle(handling, b); err != nil {
		return err
	}
	if leased.Err() == nil {
		_ = c.unindex(leased, c.keys(c.service), id) // If this fails, an audit removes the entry later.
	}
	return nil
}

// report shows that Redis refuses a script. The runner reports a Redis that does not answer.
func (c *consumer) report(s script, err error) {
	_, refused := errors.AsType[redis.Error](err)
	if refused {
		c.refused.Or(uint32(s))
		c.reportCannotRead(c.service, "Redis refuses to hand out tasks: "+err.Error(), "Give the Redis user the ACL in docs/storage.md, and make sure that Redis takes writes.")
	} else if err == nil && c.refused.And(^uint32(s)) == uint32(s) {
		c.problems.Clear(problem.CannotRead, c.service)
	}
}

func (q *queue) reportCannotRead(service, message, fix string) {
	q.problems.Report(problem.Problem{Code: problem.CannotRead, Service: service, Message: message, Fix: fix, NeedsAction: true})
}

func (q *queue) reportUnknownAsynq() {
	q.problems.Report(problem.Problem{
		Code: problem.AsynqUnknown, NeedsAction: true,
		Message: "this program has a version of asynq that Postlude does not know, so it uses plain asynq: " +
			"it polls Redis, may lease more bundles than usual, cannot drain a Redis that is out of memory, and may not notice lost tasks",
		Fix: "Require github.com/hibiken/asynq v0.26.0 in go.mod, or upgrade Postlude.",
	})
}

func retryDelay(_ int, err error, _ *asynq.Task) time.Duration {
	if errors.Is(err, backend.ErrLater) {
		return backend.LaterDelay
	}
	return 0
}

// logger passes asynq's lines on at debug level: in an outage they come several
// a second, and the runner reports the outage once.
type logger struct {
	log *slog.Logger
}

func (l logger) Debug(args ...any) { l.log.Debug("asynq", "message", fmt.Sprint(args...)) }
func (l logger) Info(args ...any)  { l.Debug(args...) }
func (l logger) Warn(args ...any)  { l.Debug(args...) }
func (l logger) Error(args ...any) { l.Debug(args...) }
func (l logger) Fatal(args ...any) { l.Debug(args...) }

package redisqueue

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/hibiken/asynq"
	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// pollEvery is the mean wait between looks at an empty queue; asynq spreads it by half.
const pollEvery = 150 * time.Millisecond

// Consume runs an asynq server for the service alone: a server's slots are shared
// by its queues, and a service whose breaker is open keeps all of its own.
func (q *queue) Consume(ctx context.Context, service string, w backend.Window, handle backend.Handler) {
	k, holds := q.keys(service), backend.NewHolds(w)
	server := asynq.NewServerFromRedisClient(&gate{UniversalClient: q.redis, holds: holds, stop: ctx.Done()}, asynq.Config{
		Concurrency:              w.Bundles,
		Queues:                   map[string]int{k.queue: 1},
		TaskCheckInterval:        pollEvery,
		DelayedTaskCheckInterval: time.Second,
		JanitorInterval:          time.Hour, // no task is kept once done
		ShutdownTimeout:          time.Hour, // the runner bounds its handlers
		IsFailure:                func(error) bool { return false },
		RetryDelayFunc:           retryDelay,
		Logger:                   logger{q.log},
		LogLevel:                 asynq.WarnLevel,
	})
	err := server.Start(asynq.HandlerFunc(func(leased context.Context, t *asynq.Task) error {
		defer holds.Take(len(t.Payload()))()
		held, cancel := context.WithCancelCause(ctx)
		defer cancel(nil)
		defer context.AfterFunc(leased, func() { cancel(backend.ErrTakenBack) })()

		id, _ := asynq.GetTaskID(leased)
		b := &backend.Bundle{Service: service, Data: t.Payload()}
		describe(b, id)
		if err := handle(held, b); err != nil {
			return err
		}
		if leased.Err() == nil {
			_ = q.unindex(leased, k, id) // Accounts mends what this leaves.
		}
		return nil
	}))
	if err != nil {
		q.log.Error("cannot drain the Redis queue", "service", service, "error", err)
		return
	}
	q.vet(ctx)
	<-ctx.Done()
	server.Shutdown()
	// asynq does not wait for the handler of a bundle whose lease it lost.
	for room, _ := holds.Room(); room != w; room, _ = holds.Room() {
		<-holds.Freed
	}
}

func retryDelay(_ int, err error, _ *asynq.Task) time.Duration {
	if errors.Is(err, backend.ErrLater) {
		return backend.LaterDelay
	}
	return 0
}

// gate is the client that an asynq server gets. It adds two things to the script
// that takes a task: a bound in bytes, where asynq bounds only the number held;
// and a rest after an error, where asynq would spin while Redis is away.
type gate struct {
	redis.UniversalClient
	holds *backend.Holds
	stop  <-chan struct{}
}

func (g *gate) EvalSha(ctx context.Context, sha string, keys []string, args ...any) *redis.Cmd {
	// Of asynq's scripts, only the one that takes a task asks whether the queue is paused.
	if len(keys) < 2 || !strings.HasSuffix(keys[1], "}:paused") {
		return g.UniversalClient.EvalSha(ctx, sha, keys, args...)
	}
	if !g.admit() {
		return redis.NewCmdResult(nil, redis.Nil)
	}
	cmd := g.UniversalClient.EvalSha(ctx, sha, keys, args...)
	if err := cmd.Err(); err != nil && !errors.Is(err, redis.Nil) && !redis.HasErrorPrefix(err, "NOSCRIPT") {
		select {
		case <-g.stop:
		case <-time.After(500 * time.Millisecond):
		}
	}
	return cmd
}

// admit waits for room in the window, but briefly: asynq has already fixed the
// end of the lease that the next task will get.
func (g *gate) admit() bool {
	giveUp := time.After(2 * time.Second)
	for {
		select {
		case <-g.stop:
			return false
		default:
		}
		if _, room := g.holds.Room(); room {
			return true
		}
		select {
		case <-g.holds.Freed:
		case <-g.stop:
		case <-giveUp:
			return false
		}
	}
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

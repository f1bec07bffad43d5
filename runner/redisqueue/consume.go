package redisqueue

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/hibiken/asynq"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// pollEvery is the mean interval at which asynq polls an empty queue.
const pollEvery = 150 * time.Millisecond

// Consume runs an asynq server for the service alone: a server's slots are shared
// by its queues, and a service whose breaker is open keeps all of its own.
func (q *queue) Consume(ctx context.Context, service string, w backend.Window, handle backend.Handler) {
	k, usage := q.keys(service), backend.NewUsage(w)
	server := asynq.NewServerFromRedisClient(newGate(q.redis, usage, ctx.Done()), asynq.Config{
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
		defer usage.Take(len(t.Payload()))()
		handling, cancel := context.WithCancelCause(ctx)
		defer cancel(nil)
		defer context.AfterFunc(leased, func() { cancel(backend.ErrTakenBack) })()

		id, _ := asynq.GetTaskID(leased)
		b := &backend.Bundle{Service: service, Data: t.Payload()}
		describe(b, id)
		if err := handle(handling, b); err != nil {
			return err
		}
		if leased.Err() == nil {
			_ = q.unindex(leased, k, id) // If this fails, Accounts removes the entry later.
		}
		return nil
	}))
	if err != nil {
		q.log.Error("cannot drain the Redis queue", "service", service, "error", err)
		return
	}
	q.warnOfEviction(ctx)
	<-ctx.Done()
	server.Shutdown()
	// asynq does not wait for the handler of a bundle whose lease it lost.
	for room, _ := usage.Room(); room != w; room, _ = usage.Room() {
		<-usage.Freed
	}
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

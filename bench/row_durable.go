package main

import (
	"context"
	"errors"
	"time"

	"github.com/postlude-dev/postlude/runner"
)

const writesPerSecond metric = "tasks stored a second"

var durableRow = row{
	name: "durable", title: "each caller waits until Redis has its 400-byte task", rounds: 5,
	sides: []side{
		{"asynq, 1 goroutine", enqueueFrom(1, 3000)},
		{"Postlude, 1 goroutine", deferDurableFrom(1, 3000)},
		{"asynq, 32 goroutines", enqueueFrom(callers, 15_000)},
		{"Postlude, 32 goroutines", deferDurableFrom(callers, 30_000)},
	},
}

func (t *trial) timeWrites(ctx context.Context, emit emitter, goroutines, n int) error {
	start := time.Now()
	err := emit.produceFrom(ctx, goroutines, n)
	t.record(writesPerSecond, float64(n)/time.Since(start).Seconds())
	return err
}

// drained waits for a consumer that was started after the timing, so that the sink checks what was stored.
func drained(ctx context.Context, to *sink, n int, started error) error {
	if started != nil {
		return started
	}
	_, err := to.await(ctx, n)
	return err
}

func enqueueFrom(goroutines, events int) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		n := t.size(events)
		to := t.sink(n)
		r, err := t.redis(ctx)
		if err != nil {
			return err
		}
		err = t.timeWrites(ctx, enqueuer(r, false), goroutines, n)
		return drained(ctx, to, n, errors.Join(err, t.asynqServer(r, to)))
	}
}

func deferDurableFrom(goroutines, events int) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		n, work := t.size(events), tasks(batchSize, runner.Durable())
		to := t.sink(n)
		vars, err := onRedis(ctx, t)
		if err != nil {
			return err
		}
		web, err := work(ctx, t, vars.queueMode(), to)
		if err != nil {
			return err
		}
		err = t.timeWrites(ctx, web.request, goroutines, n)
		_, started := work(ctx, t, vars, to)
		return drained(ctx, to, n, errors.Join(err, started))
	}
}

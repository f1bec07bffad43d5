package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/postlude-dev/postlude/runner"
)

const (
	eventsPerEntry   metric = "events an entry"
	bytesPerEvent    metric = "bytes of Redis memory a queued event"
	usPerEntry       metric = "µs of Redis CPU an entry, in and out"
	usPerEvent       metric = "µs of Redis CPU an event, in and out"
	commandsPerEntry metric = "Redis commands an entry, in and out"
	diskPerEvent     metric = "bytes of the file a queued event"

	allValues     = "Postlude, purchases for Meta, eleven hashed values"
	emailAndNames = "Postlude, purchases for Meta, e-mail and names"
)

var redisRow = row{
	name: "redis", title: "what the queue costs Redis", rounds: 3,
	sides: []side{
		{"asynq, 400-byte tasks", asynqCost},
		{"Postlude, 400-byte tasks", bundleCost(tasks(batchSize), (*shop).produce, 80_000)},
		{"Postlude, one such task a bundle", bundleCost(tasks(batchSize, runner.Durable()), (*shop).oneByOne, 2000)},
		{allValues, bundleCost(purchases, (*shop).produce, 32_000)},
		{emailAndNames, bundleCost(namedPurchases, (*shop).produce, 32_000)},
	},
	targets: []target{atMost("300 bytes an event", bytesPerEvent, emailAndNames, 300)},
}

var diskRow = row{
	name: "disk", title: "what the queue costs the disk", rounds: 1,
	sides:   []side{{allValues, diskCost(purchases)}, {emailAndNames, diskCost(namedPurchases)}},
	targets: []target{atMost("300 bytes an event", diskPerEvent, emailAndNames, 300)},
}

// diskCost measures the queue's file once the app that filled it has stopped.
func diskCost(work workload) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		n, vars := t.size(64_000), t.dataDir()
		to := t.sink(n)
		web, err := work(ctx, t, vars.queueMode(), to)
		if err != nil {
			return err
		}
		if err := errors.Join(web.produce(ctx, n), web.Shutdown(ctx)); err != nil {
			return err
		}
		file, err := os.Stat(filepath.Join(vars["APP_DEFERRED_TASK_DATA_DIR"], "queue.db"))
		if err != nil {
			return err
		}
		t.record(diskPerEvent, float64(file.Size())/float64(n))
		_, err = work(ctx, t, vars, to)
		return drained(ctx, to, n, err)
	}
}

// oneByOne gives each Durable task a write, and so a bundle, of its own.
func (s *shop) oneByOne(ctx context.Context, n int) error {
	return emitter(s.request).produceFrom(ctx, 1, n)
}

func asynqCost(ctx context.Context, t *trial) error {
	n := t.size(3000)
	to := t.sink(n)
	r, err := t.redis(ctx)
	if err != nil {
		return err
	}
	return t.recordCost(ctx, r, n,
		func() error { return enqueuer(r, false).produce(ctx, n) },
		func() error { return t.asynqServer(r, to) })
}

func bundleCost(work workload, produce func(*shop, context.Context, int) error, events int) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		n := t.size(events)
		to := t.sink(n)
		r, err := t.redis(ctx)
		if err != nil {
			return err
		}
		vars := t.dataDir().on(r)
		web, err := work(ctx, t, vars.queueMode(), to)
		if err != nil {
			return err
		}
		return t.recordCost(ctx, r, n,
			func() error { return produce(web, ctx, n) },
			func() error {
				_, err := work(ctx, t, vars, to)
				return err
			})
	}
}

// recordCost fills the queue with n events, measures its memory, and lets a consumer empty it.
func (t *trial) recordCost(ctx context.Context, r *redisServer, n int, fill, consume func() error) error {
	empty, err := r.usage(ctx)
	if err = errors.Join(err, fill()); err != nil {
		return err
	}
	entries, countErr := r.queued()
	full, err := r.usage(ctx)
	if err = errors.Join(err, countErr, consume()); err != nil {
		return err
	}
	err = await(ctx, func() error {
		// Rarely, since asking costs Redis time too.
		err := sleep(ctx, 100*time.Millisecond)
		left, countErr := r.queued()
		if left > 0 {
			return fmt.Errorf("%d entries are still queued", left)
		}
		return errors.Join(err, countErr)
	})
	drained, usageErr := r.usage(ctx)
	t.record(eventsPerEntry, float64(n)/float64(entries))
	t.record(bytesPerEvent, float64(full.bytes-empty.bytes)/float64(n))
	t.record(usPerEntry, per(drained.cpu-empty.cpu, time.Microsecond, entries))
	t.record(usPerEvent, per(drained.cpu-empty.cpu, time.Microsecond, n))
	t.record(commandsPerEntry, float64(drained.commands-empty.commands)/float64(entries))
	return errors.Join(err, usageErr)
}

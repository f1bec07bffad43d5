package main

import (
	"context"
	"encoding/json"
	"time"
)

const (
	eventsPerSecond metric = "events a second"

	asynqSide   = "asynq, a task and a POST an event"
	redisSide   = "Postlude, Redis"
	fileSide    = "Postlude, SQLite"
	postingSide = "a POST an event from 32 goroutines"
	inlineSide  = "Postlude, inline"
)

var queueRow = row{
	name: "queue", title: "400-byte tasks through a queue to the sink", rounds: 3,
	sides: []side{
		{asynqSide, throughAsynq(false, 6000)},
		{"asynq, group aggregation", throughAsynq(true, 60_000)},
		{redisSide, throughQueue(onRedis, tasks(batchSize), 300_000)},
		{fileSide, throughQueue(onFile, tasks(batchSize), 150_000)},
		{"Postlude, Redis, a POST an event", throughQueue(onRedis, tasks(1), 30_000)},
		{"Postlude, Redis, purchases for Meta", throughQueue(onRedis, purchases, 60_000)},
	},
	targets: []target{
		times("20 times asynq through Redis", eventsPerSecond, redisSide, asynqSide, 20),
		times("10 times asynq through SQLite", eventsPerSecond, fileSide, asynqSide, 10),
	},
}

var inlineRow = row{
	name: "inline", title: "400-byte tasks straight to the sink", rounds: 5,
	sides: []side{
		{postingSide, postEach},
		{inlineSide, inline(tasks(batchSize), 200_000)},
		{"Postlude, a POST an event", inline(tasks(1), 20_000)},
		{"Postlude, purchases for Meta", inline(purchases, 40_000)},
	},
	targets: []target{times("5 times a POST an event", eventsPerSecond, inlineSide, postingSide, 5)},
}

// timeDelivery times from the start of produce until the sink has n events.
func (t *trial) timeDelivery(ctx context.Context, to *sink, n int, produce func(context.Context, int) error) error {
	start := time.Now()
	if err := produce(ctx, n); err != nil {
		return err
	}
	end, err := to.await(ctx, n)
	t.record(eventsPerSecond, float64(n)/end.Sub(start).Seconds())
	return err
}

func throughAsynq(grouped bool, events int) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		n := t.size(events)
		to := t.sink(n)
		r, err := t.redis(ctx)
		if err != nil {
			return err
		}
		if err := t.asynqServer(r, to); err != nil {
			return err
		}
		return t.timeDelivery(ctx, to, n, enqueuer(r, grouped).produce)
	}
}

// webAndWorker opens one app that only enqueues, and returns it, and another that
// sends. They share nothing but the store.
func (t *trial) webAndWorker(ctx context.Context, at store, work workload, to *sink) (*shop, error) {
	vars, err := at(ctx, t)
	if err != nil {
		return nil, err
	}
	if _, err := work(ctx, t, vars, to); err != nil {
		return nil, err
	}
	return work(ctx, t, vars.queueMode(), to)
}

func throughQueue(at store, work workload, events int) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		n := t.size(events)
		to := t.sink(n)
		web, err := t.webAndWorker(ctx, at, work, to)
		if err != nil {
			return err
		}
		return t.timeDelivery(ctx, to, n, web.produce)
	}
}

func inline(work workload, events int) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		n := t.size(events)
		to := t.sink(n)
		s, err := work(ctx, t, t.dataDir(), to)
		if err != nil {
			return err
		}
		return t.timeDelivery(ctx, to, n, s.produce)
	}
}

func postEach(ctx context.Context, t *trial) error {
	n := t.size(20_000)
	to := t.sink(n)
	return t.timeDelivery(ctx, to, n, emitter(func(ctx context.Context, i int) error {
		body, err := json.Marshal(newTask(i))
		if err != nil {
			return err
		}
		return to.post(ctx, body)
	}).produce)
}

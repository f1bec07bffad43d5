package main

import (
	"context"
	"encoding/json"
	"time"
)

const (
	eventsPerSecond metric = "events a second"

	asynqSide     = "asynq, a task and a POST an event"
	redisSide     = "Postlude, Redis"
	fileSide      = "Postlude, SQLite"
	redisPostSide = "Postlude, Redis, a POST an event"
	redisMetaSide = "Postlude, Redis, purchases for Meta"
	postingSide   = "a POST an event from 32 goroutines"
	inlineSide    = "Postlude, inline"
	inlinePosts   = "Postlude, a POST an event"
	noHistorySide = "no history"
	historySide   = "the default history"
)

var queueRow = row{
	name: "queue", title: "400-byte tasks through a queue to the sink", rounds: 5,
	sides: []side{
		{asynqSide, throughAsynq(false, 6000)},
		{"asynq, group aggregation", throughAsynq(true, 60_000)},
		{redisSide, throughQueue(onRedis, tasks(batchSize), 300_000)},
		{fileSide, throughQueue(onFile, tasks(batchSize), 150_000)},
		{redisPostSide, throughQueue(onRedis, tasks(1), 30_000)},
		{redisMetaSide, throughQueue(onRedis, purchases, 60_000)},
	},
	targets: []target{
		times("18 times asynq in batches through Redis", eventsPerSecond, redisSide, asynqSide, 18),
		times("17 times asynq in batches through SQLite", eventsPerSecond, fileSide, asynqSide, 17),
		times("3.8 times asynq with a POST each", eventsPerSecond, redisPostSide, asynqSide, 3.8),
		times("6.8 times asynq with purchases for Meta", eventsPerSecond, redisMetaSide, asynqSide, 6.8),
	},
}

var inlineRow = row{
	name: "inline", title: "400-byte tasks straight to the sink", rounds: 7,
	sides: []side{
		{postingSide, postEach},
		{inlineSide, inline(tasks(batchSize), 200_000)},
		{inlinePosts, inline(tasks(1), 20_000)},
		{"Postlude, purchases for Meta", inline(purchases, 40_000)},
	},
	targets: []target{
		times("5 times plain POSTs in batches", eventsPerSecond, inlineSide, postingSide, 5),
		times("0.78 times plain POSTs with a POST each", eventsPerSecond, inlinePosts, postingSide, 0.78),
	},
}

var orderRow = row{
	name: "order", title: "400-byte tasks in batches, with and without order", rounds: 3,
	sides: []side{
		{"Redis, unordered", throughQueue(onRedis, tasks(batchSize), 150_000)},
		{"Redis, ordered", throughQueue(onRedis, orderedTasks(batchSize), 150_000)},
		{"inline, unordered", inline(tasks(batchSize), 150_000)},
		{"inline, ordered", inline(orderedTasks(batchSize), 150_000)},
	},
}

var historyRow = row{
	name: "history", title: "purchases for Meta through Redis, with and without the history that look-ups read", rounds: 15,
	sides: []side{
		{noHistorySide, throughQueue(onRedis, purchases.with("APP_DEFERRED_TASK_HISTORY_SECONDS", "off"), 60_000)},
		{historySide, throughQueue(onRedis, purchases, 60_000)},
	},
	targets: []target{times("the history costs under 5 %", eventsPerSecond, historySide, noHistorySide, 0.95)},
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

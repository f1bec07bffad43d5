package main

import (
	"context"
	"math/rand/v2"
	"net/http"
	"time"
)

const (
	medianMs  metric = "ms, median"
	slowestMs metric = "ms, slowest"

	ingestSide = "Postlude, Redis, from the worker's 202"
)

var delayRow = row{
	name: "delay", title: "from the handler's return to the sink, when idle", rounds: 3,
	sides: []side{
		{inlineSide, delayInline},
		{redisSide, delayThrough(onRedis)},
		{ingestSide, delayFromIngest},
		{fileSide, delayThrough(onFile)},
	},
	targets: []target{
		atMost("under 5 ms inline", slowestMs, inlineSide, 5),
		atMost("15 ms through Redis", medianMs, redisSide, 15),
		atMost("15 ms from the 202", medianMs, ingestSide, 15),
	},
}

func delayInline(ctx context.Context, t *trial) error {
	n := t.size(50)
	to := t.sink(n)
	s, err := purchases(ctx, t, t.dataDir(), to)
	if err != nil {
		return err
	}
	return t.timeDelays(ctx, s.timedRequest, to, n, 20*time.Millisecond)
}

func delayThrough(at store) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		n := t.size(15)
		to := t.sink(n)
		web, err := t.webAndWorker(ctx, at, purchases, to)
		if err != nil {
			return err
		}
		return t.timeDelays(ctx, web.timedRequest, to, n, 200*time.Millisecond)
	}
}

func delayFromIngest(ctx context.Context, t *trial) error {
	n := t.size(15)
	to := t.sink(n)
	vars, err := onRedis(ctx, t)
	if err != nil {
		return err
	}
	worker, err := t.runWorker(ctx, vars.metaAt(to))
	if err != nil {
		return err
	}
	return t.timeDelays(ctx, func(ctx context.Context, i int) (time.Time, error) {
		body, err := purchaseLines(i, 1)
		if err == nil {
			err = call(ctx, http.MethodPost, "http://"+worker.addr+"/v1/events", body)
		}
		return time.Now(), err
	}, to, n, 200*time.Millisecond)
}

// timedRequest handles one event, and says when the handler returned.
func (s *shop) timedRequest(ctx context.Context, i int) (time.Time, error) {
	ctx, end := s.Runner.Begin(ctx)
	defer end()
	err := s.handle(ctx, i)
	return time.Now(), err
}

// timeDelays sends events one at a time. A random pause before each spreads
// them over the time between two polls.
func (t *trial) timeDelays(ctx context.Context, emit func(context.Context, int) (time.Time, error), to *sink, n int, rest time.Duration) error {
	delays := make([]float64, n)
	for i := range delays {
		if err := sleep(ctx, rand.N(rest)); err != nil {
			return err
		}
		returned, err := emit(ctx, i)
		if err != nil {
			return err
		}
		arrived, err := to.await(ctx, i+1)
		if err != nil {
			return err
		}
		delays[i] = per(arrived.Sub(returned), time.Millisecond, 1)
	}
	t.record(medianMs, quantile(delays, 0.5))
	t.record(slowestMs, quantile(delays, 1))
	return nil
}

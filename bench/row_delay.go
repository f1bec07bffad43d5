package main

import (
	"context"
	"math/rand/v2"
	"time"
)

const (
	medianMs  metric = "ms, median"
	slowestMs metric = "ms, slowest"
)

var delayRow = row{
	name: "delay", title: "from the handler's return to the sink, when idle", rounds: 3,
	sides: []side{
		{inlineSide, delayInline},
		{redisSide, delayThrough(onRedis)},
		{fileSide, delayThrough(onFile)},
	},
	targets: []target{
		atMost("under 5 ms inline", slowestMs, inlineSide, 5),
		atMost("under 300 ms through Redis", slowestMs, redisSide, 300),
	},
}

func delayInline(ctx context.Context, t *trial) error {
	n := t.size(50)
	to := t.sink(n)
	s, err := purchases(ctx, t, t.dataDir(), to)
	if err != nil {
		return err
	}
	return t.timeDelays(ctx, s, to, n, 20*time.Millisecond)
}

func delayThrough(at store) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		n := t.size(15)
		to := t.sink(n)
		web, err := t.webAndWorker(ctx, at, purchases, to)
		if err != nil {
			return err
		}
		return t.timeDelays(ctx, web, to, n, 200*time.Millisecond)
	}
}

// timeDelays sends events one at a time. A random pause before each spreads
// them over the time between two polls.
func (t *trial) timeDelays(ctx context.Context, s *shop, to *sink, n int, rest time.Duration) error {
	delays := make([]float64, n)
	for i := range delays {
		if err := sleep(ctx, rand.N(rest)); err != nil {
			return err
		}
		scope, end := s.Runner.Begin(ctx)
		err := s.handle(scope, i)
		returned := time.Now()
		end()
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

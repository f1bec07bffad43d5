package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"time"

	"github.com/failsafe-go/failsafe-go"
	"github.com/failsafe-go/failsafe-go/circuitbreaker"
	"github.com/redis/go-redis/v9"
	"github.com/sony/gobreaker/v2"
	"golang.org/x/sync/errgroup"
)

const (
	nsPerCall     metric = "ns a call"
	nsInParallel  metric = "ns a call, from every core at once"
	allocsPerCall metric = "allocations a call"

	ourBreaker   = "Postlude, on Redis"
	failsafeBare = "failsafe-go, permit and record"
)

var breakerRow = row{
	name: "breaker", title: "a success through a closed breaker", rounds: 7,
	sides: []side{
		{ourBreaker, postludeBreaker},
		{failsafeBare, failsafePermits},
		{"failsafe-go, executor", failsafeExecutor},
		{"gobreaker", gobreakerInMemory},
		{"gobreaker, on Redis", gobreakerOnRedis},
	},
	targets: []target{
		times("2 times as fast as failsafe-go", nsPerCall, failsafeBare, ourBreaker, 2),
		atMost("no allocation", allocsPerCall, ourBreaker, 0.001),
		{"no slower in parallel", func(r *results) float64 {
			return r.median(ourBreaker, nsInParallel) / r.median(ourBreaker, nsPerCall)
		}, 0, 1},
	},
}

func postludeBreaker(ctx context.Context, t *trial) error {
	vars, err := onRedis(ctx, t)
	if err != nil {
		return err
	}
	app, err := t.open(ctx, vars)
	if err != nil {
		return err
	}
	b, err := app.Breakers.Get("bench")
	if err != nil {
		return err
	}
	t.atEnd(func() error {
		if app.Breakers.Degraded() {
			return errors.New("the breaker lost its Redis")
		}
		return nil
	})
	return t.timeGuard(t.size(10_000_000), func() error { return b.Do(ctx, func(context.Context) error { return nil }) })
}

// failsafePermits is that library's fastest use.
func failsafePermits(_ context.Context, t *trial) error {
	b := circuitbreaker.NewWithDefaults[struct{}]()
	return t.timeGuard(t.size(1_000_000), func() error {
		if !b.TryAcquirePermit() {
			return circuitbreaker.ErrOpen
		}
		b.RecordSuccess()
		return nil
	})
}

func failsafeExecutor(_ context.Context, t *trial) error {
	executor := failsafe.With(circuitbreaker.NewWithDefaults[struct{}]())
	return t.timeGuard(t.size(200_000), func() error { return executor.Run(func() error { return nil }) })
}

func succeed() (struct{}, error) { return struct{}{}, nil }

func gobreakerInMemory(_ context.Context, t *trial) error {
	b := gobreaker.NewCircuitBreaker[struct{}](gobreaker.Settings{})
	return t.timeGuard(t.size(400_000), func() error {
		_, err := b.Execute(succeed)
		return err
	})
}

// gobreakerOnRedis is not run in parallel: a caller that finds its lock taken
// sleeps for half a second.
func gobreakerOnRedis(ctx context.Context, t *trial) error {
	r, err := t.redis(ctx)
	if err != nil {
		return err
	}
	b, err := gobreaker.NewDistributedCircuitBreaker[struct{}](gobreakerStore{ctx, r.client}, gobreaker.Settings{})
	if err != nil {
		return err
	}
	return t.timeCalls(t.size(300), func() error {
		_, err := b.Execute(succeed)
		return err
	})
}

// gobreakerStore spends one command on each step, the least that a store can.
type gobreakerStore struct {
	ctx   context.Context
	redis *redis.Client
}

func (s gobreakerStore) Lock(name string) error {
	return s.redis.SetArgs(s.ctx, name, "", redis.SetArgs{Mode: "NX", TTL: 5 * time.Second}).Err()
}

func (s gobreakerStore) Unlock(name string) error { return s.redis.Del(s.ctx, name).Err() }

func (s gobreakerStore) GetData(name string) ([]byte, error) { return s.redis.Get(s.ctx, name).Bytes() }

func (s gobreakerStore) SetData(name string, data []byte) error {
	return s.redis.Set(s.ctx, name, data, 0).Err()
}

// timeGuard times n calls from one goroutine, and then n from each core.
func (t *trial) timeGuard(n int, call func() error) error {
	if err := t.timeCalls(n, call); err != nil {
		return err
	}
	var group errgroup.Group
	cores, start := runtime.GOMAXPROCS(0), time.Now()
	for range cores {
		group.Go(func() error { return repeat(n, call) })
	}
	err := group.Wait()
	t.record(nsInParallel, per(time.Since(start), time.Nanosecond, n*cores))
	return err
}

// timeCalls times n calls, after one to warm up.
func (t *trial) timeCalls(n int, call func() error) error {
	if err := call(); err != nil {
		return err
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	start := time.Now()
	err := repeat(n, call)
	t.record(nsPerCall, per(time.Since(start), time.Nanosecond, n))
	runtime.ReadMemStats(&after)
	t.record(allocsPerCall, float64(after.Mallocs-before.Mallocs)/float64(n))
	return err
}

func repeat(n int, call func() error) error {
	for i := range n {
		if err := call(); err != nil {
			return fmt.Errorf("call %d: %w", i, err)
		}
	}
	return nil
}

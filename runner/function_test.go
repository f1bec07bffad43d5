package runner_test

import (
	"context"
	"errors"
	"log/slog"
	"runtime"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner"
)

func sleeps(d time.Duration) func(context.Context) error {
	return func(context.Context) error {
		time.Sleep(d)
		return nil
	}
}

func TestFunctionsRunInTurnByPriorityWithinTheBudget(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		var ran []string
		ctx, end := p.Begin(t.Context())
		add := func(name string, cost time.Duration, priority int) {
			require.NoError(t, p.Defer(ctx, name, func(context.Context) error {
				ran = append(ran, name)
				time.Sleep(cost - time.Millisecond)
				return nil
			}, runner.MaxCost(cost), runner.Priority(priority)))
		}
		add("small", time.Second, 10)
		add("second", 4*time.Second, 50)
		add("too long", 4*time.Second, 50)
		add("first", 4*time.Second, 100)
		assert.Equal(t, 4, runner.Pending(ctx))
		pass(time.Minute) // The budget has not started.
		assert.Empty(t, ran)
		end()
		assert.Zero(t, runner.Pending(ctx))
		require.NoError(t, p.Flush(t.Context()))
		assert.Equal(t, []string{"first", "second", "small"}, ran)
		assert.Equal(t, map[string]int64{"out_of_budget": 1}, p.statusOf(runner.Functions).Dropped)
	})
}

func TestAFunctionKeepsValuesButNotCancellation(t *testing.T) {
	bubble(t, func(t *testing.T) {
		type key struct{}
		p := start(t, setup{})
		request, disconnect := context.WithCancel(context.WithValue(t.Context(), key{}, "trace"))
		ctx, end := p.Begin(request)
		require.NoError(t, p.Defer(ctx, "f", func(ctx context.Context) error {
			deadline, _ := ctx.Deadline()
			assert.Equal(t, 3*time.Second, time.Until(deadline))
			assert.Equal(t, "trace", ctx.Value(key{}))
			return errors.Join(ctx.Err(), p.lane.Defer(ctx, "from an ended scope"))
		}))
		disconnect()
		end()
		pass(time.Second)
		assert.Equal(t, runner.Counts{Accepted: 1, Delivered: 1}, p.statusOf(runner.Functions).Tasks)
		assert.Equal(t, []string{"from an ended scope"}, p.vendor.taken())
	})
}

func TestAFunctionThatPanicsOrExitsStopsNoSibling(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		ctx, end := p.Begin(t.Context())
		for range 100 {
			require.NoError(t, p.Defer(ctx, "panics", func(context.Context) error { panic("boom") }))
		}
		require.NoError(t, p.Defer(ctx, "exits", func(context.Context) error { runtime.Goexit(); return nil }))
		require.NoError(t, p.Defer(ctx, "fails", func(context.Context) error { return errDown }))
		require.NoError(t, p.Defer(ctx, "works", sleeps(0)))
		end()
		require.NoError(t, p.Flush(t.Context()))
		s := p.statusOf(runner.Functions)
		assert.Equal(t, map[string]int64{"panic": 101, "failed": 1}, s.Dropped)
		assert.Equal(t, int64(1), s.Tasks.Delivered)
		assert.Equal(t, "fails: "+errDown.Error(), s.LastError)
		assert.Equal(t, 5, p.logs.count("task panicked"))
		assert.Contains(t, p.logs.String(), "function_test.go")
	})
}

func TestAGuardedFunctionIsDroppedWhileItsBreakerIsOpen(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		calls := 0
		ctx, end := p.Begin(t.Context())
		for range 5 {
			require.NoError(t, p.Defer(ctx, "index", func(context.Context) error { calls++; return errDown }, runner.Guard("search")))
		}
		end()
		require.NoError(t, p.Flush(t.Context()))
		assert.Equal(t, 3, calls)
		assert.Equal(t, map[string]int64{"failed": 3, "breaker_open": 2}, p.statusOf(runner.Functions).Dropped)
	})
}

func TestTheFunctionPoolIsBounded(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		var running atomic.Int64
		for range 101_000 {
			require.NoError(t, p.Defer(t.Context(), "f", func(ctx context.Context) error {
				running.Add(1)
				return hang(ctx, nil)
			}))
		}
		synctest.Wait()
		assert.Equal(t, int64(256), running.Load())
		require.NoError(t, p.Flush(t.Context()))
		s := p.statusOf(runner.Functions)
		assert.InDelta(t, 1000, s.Dropped["overload"], 256)
		assert.Equal(t, runner.Counts{Accepted: 101_000, Dropped: 101_000}, s.Tasks)
	})
}

func TestAFunctionThatCouldNeverFitTheBudgetIsRefused(t *testing.T) {
	bubble(t, func(t *testing.T) {
		err := start(t, setup{}).Defer(t.Context(), "export", func(context.Context) error { return nil }, runner.MaxCost(10*time.Second))
		require.ErrorContains(t, err, "MaxCost is 10s; it must be positive and less than the budget of 10s")
	})
}

func TestABreakersHookMayDeferATask(t *testing.T) {
	bubble(t, func(t *testing.T) {
		var r *runner.Runner
		told := make(chan breaker.State, 1)
		log := slog.New(slog.DiscardHandler)
		breakers, err := breaker.NewRegistry(breaker.Config{Logger: log, OnTransition: func(tr breaker.Transition) {
			_ = r.Defer(t.Context(), "page", func(context.Context) error { told <- tr.To; return nil }, runner.Guard("pager")) // told shows it
			time.Sleep(5 * time.Second)
			panic("hook")
		}})
		require.NoError(t, err)
		r, err = runner.New(runner.Config{Breakers: breakers, Logger: log})
		require.NoError(t, err)
		for range 3 {
			require.NoError(t, r.Defer(t.Context(), "index", func(context.Context) error { return errDown }, runner.Guard("search")))
		}
		began := time.Now()
		assert.Equal(t, breaker.Open, <-told)
		assert.Equal(t, began, time.Now())
		pass(time.Minute)
		require.NoError(t, errors.Join(r.Shutdown(t.Context()), breakers.Close()))
	})
}

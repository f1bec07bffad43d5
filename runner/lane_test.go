package runner_test

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"math/big"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner"
)

func TestAnIdleLaneSendsAtOnceAndABusyOneInBatches(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Service: runner.Service[string]{BatchSize: 3, Concurrency: 1}})
		p.vendor.set(takes(time.Second))
		began := time.Now()
		for _, item := range items("", 5) {
			p.one(item)
			synctest.Wait()
		}
		require.NoError(t, p.Flush(t.Context()))
		assert.Equal(t, [][]string{{"0"}, {"1", "2", "3"}, {"4"}}, p.vendor.batches())
		assert.Equal(t, began, p.vendor.seen()[0].at)
		s := p.status()
		assert.Equal(t, runner.Counts{Accepted: 5, Delivered: 5}, s.Tasks)
		assert.Equal(t, uint64(3), s.BatchSize.Count)
		assert.Equal(t, []runner.Bucket{{UpTo: 1, Count: 2}, {UpTo: 5, Count: 3}}, s.BatchSize.Buckets[:2])
		assert.InDelta(t, 3, s.CallSeconds.Sum, 1e-6)
		assert.InDelta(t, 0.1+0.2+0.3, s.BudgetUsed.Sum, 1e-4)
	})
}

func TestHigherPriorityGoesFirstAndTiesInOrder(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Service: runner.Service[string]{Concurrency: 1}})
		ctx, end := p.Begin(t.Context())
		for i, priority := range []int{10, 50, 100, 50, 100} {
			require.NoError(t, p.lane.Defer(ctx, strconv.Itoa(i), runner.Priority(priority)))
		}
		end()
		require.NoError(t, p.Flush(t.Context()))
		assert.Equal(t, []string{"2", "4", "1", "3", "0"}, p.vendor.taken())
	})
}

func TestAloneTasksDoNotBreakUpBatches(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Service: runner.Service[string]{BatchSize: 10, Concurrency: 1}})
		ctx, end := p.Begin(t.Context())
		require.NoError(t, errors.Join(p.lane.Defer(ctx, "a"), p.lane.Defer(ctx, "x", runner.Alone()),
			p.lane.Defer(ctx, "y", runner.Alone()), p.lane.Defer(ctx, "b")))
		end()
		require.NoError(t, p.Flush(t.Context()))
		assert.Equal(t, [][]string{{"a", "b"}, {"x"}, {"y"}}, p.vendor.batches())
	})
}

func TestAPayloadIsFixedByDefer(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		var got []int
		lane, err := runner.Register(p.Runner, runner.Service[[]int]{Name: "lists", Send: func(_ context.Context, batch [][]int) error {
			got = batch[0]
			return nil
		}})
		require.NoError(t, err)
		ctx, end := p.Begin(t.Context())
		list := []int{1, 2}
		require.NoError(t, lane.Defer(ctx, list))
		list[0] = 9
		end()
		require.NoError(t, p.Flush(t.Context()))
		assert.Equal(t, []int{1, 2}, got)
	})
}

func TestDeferNamesWhatIsWrong(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		numbers, err := runner.Register(p.Runner, runner.Service[float64]{Name: "numbers", Send: func(context.Context, []float64) error { return nil }})
		require.NoError(t, err)
		ctx, nop := t.Context(), func(context.Context) error { return nil }
		require.ErrorContains(t, numbers.Defer(ctx, math.NaN()), "NaN")
		require.ErrorIs(t, p.lane.Defer(ctx, strings.Repeat("x", 256<<10)), runner.ErrLimit)
		require.ErrorIs(t, p.lane.Defer(ctx, "", runner.ID(strings.Repeat("x", 257))), runner.ErrLimit)
		require.ErrorIs(t, p.lane.Defer(ctx, "", slices.Repeat([]runner.Option{runner.Supersedes("k")}, 9)...), runner.ErrLimit)
		require.ErrorContains(t, p.lane.Defer(ctx, "", runner.Guard("x")), "for function tasks")
		require.ErrorContains(t, p.Defer(ctx, "f", nop, runner.Durable()), "register a Service")
		require.ErrorContains(t, p.Defer(ctx, "f", nil), "nil")
		require.ErrorContains(t, p.Defer(ctx, "f", nop, runner.MaxCost(-1)), "MaxCost")
		assert.Zero(t, p.status().Tasks)
	})
}

func TestRegisterNamesWhatIsWrong(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		send := p.vendor.send
		for want, s := range map[string]runner.Service[string]{
			"already registered":    {Name: "shop", Send: send},
			"kept for function":     {Name: runner.Functions, Send: send},
			"name":                  {Send: send},
			"Send is nil":           {Name: "a"},
			"from 1 to 10":          {Name: "a", Send: send, BatchSize: 11, MaxBatchSize: 10},
			"Timeout must be":       {Name: "a", Send: send, Timeout: -time.Second},
			`"requeue" or "drop"`:   {Name: "a", Send: send, OnOpen: "retry"},
			"RatePerSecond must be": {Name: "a", Send: send, RatePerSecond: math.NaN()},
		} {
			_, err := runner.Register(p.Runner, s)
			require.ErrorContains(t, err, want)
		}
		_, err := runner.New(runner.Config{Mode: runner.ModeQueue})
		require.ErrorContains(t, err, "needs a Queue")
	})
}

func TestTheOperatorsSettingsWin(t *testing.T) {
	bubble(t, func(t *testing.T) {
		settings := func(service string) (runner.Settings, error) {
			return runner.Settings{BatchSize: 2, Disabled: service == "off"}, nil
		}
		p := start(t, setup{Config: runner.Config{Settings: settings}, Service: runner.Service[string]{BatchSize: 100, Concurrency: 1}})
		off, err := runner.Register(p.Runner, runner.Service[string]{Name: "off", Send: p.vendor.send})
		require.NoError(t, err)
		require.NoError(t, off.Defer(t.Context(), "never"))
		p.request(items("", 3))
		require.NoError(t, p.Flush(t.Context()))
		assert.Equal(t, [][]string{{"0", "1"}, {"2"}}, p.vendor.batches())
	})
}

func TestACallStartsOnlyIfItsTimeoutFitsTheBudget(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Config: runner.Config{LeaveBacklog: true}, Service: runner.Service[string]{Concurrency: 1}})
		p.vendor.set(takes(2 * time.Second))
		p.request(items("", 6))
		require.NoError(t, p.Flush(t.Context()))
		// Calls start at 0, 2, 4 and 6 s; at 8 s only 2 of the 3 s are left.
		assert.Equal(t, runner.Counts{Accepted: 6, Delivered: 4, Queued: 2}, p.status().Tasks)
		assert.Equal(t, breaker.Closed, p.breaker().Status().State)
	})
}

func TestWhatRunsOutOfBudgetIsDeliveredFromTheQueue(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Service: runner.Service[string]{Concurrency: 1}})
		p.vendor.set(takes(2 * time.Second))
		p.request(items("", 20))
		pass(time.Minute)
		assert.Equal(t, items("", 20), p.vendor.taken())
		assert.Equal(t, runner.Counts{Accepted: 20, Delivered: 20}, p.status().Tasks)
	})
}

func TestFreshTasksGoFirstButTheBacklogDoesNotStarve(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Config: runner.Config{Queue: newDisk()}, Service: runner.Service[string]{Concurrency: 1}})
		p.vendor.set(takes(100 * time.Millisecond))
		p.request(items("old", 10), runner.Durable())
		p.request(items("new", 12))
		pass(time.Minute)
		old := 0
		for _, item := range p.vendor.taken()[1:13] {
			if strings.HasPrefix(item, "old") {
				old++
			}
		}
		assert.Equal(t, 3, old)
	})
}

// It runs alone, since it counts goroutines.
func TestAHungVendorDelaysNoOtherAndOverflowIsKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		goroutines := runtime.NumGoroutine()
		p := start(t, setup{Config: runner.Config{Queue: newDisk()}, Service: runner.Service[string]{BatchSize: 100}})
		p.vendor.set(hang)
		healthy := &vendor{}
		other, err := runner.Register(p.Runner, runner.Service[string]{Name: "other", BatchSize: 100, Send: healthy.send})
		require.NoError(t, err)

		began := time.Now()
		for _, item := range items("", 100_000) {
			require.NoError(t, p.lane.Defer(t.Context(), item))
		}
		require.NoError(t, other.Defer(t.Context(), "still flowing"))
		synctest.Wait()
		assert.Equal(t, began, time.Now(), "Defer waited")
		assert.Equal(t, []string{"still flowing"}, healthy.taken())
		assert.Len(t, p.vendor.seen(), 8)

		pass(time.Second)
		assert.LessOrEqual(t, p.status().Tasks.InFlight, int64(20_000+8*100), "a full lane spills")
		assert.Less(t, runtime.NumGoroutine()-goroutines, 200)
		p.vendor.set(nil)
		pass(5 * time.Minute)
		assert.Equal(t, runner.Counts{Accepted: 100_000, Delivered: 100_000}, p.status().Tasks)
	})
}

func TestDoSharesTheBreakerAndSpendsNoTokenWhenRefused(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Config: runner.Config{Queue: newDisk()}, Service: runner.Service[string]{RatePerSecond: 1}})
		began := time.Now()
		for range 3 {
			require.ErrorIs(t, p.lane.Do(t.Context(), func(context.Context) error { return runner.Failed(errDown) }), errDown)
		}
		for range 10 {
			require.ErrorIs(t, p.lane.Do(t.Context(), func(context.Context) error { return nil }), breaker.ErrOpen)
		}
		assert.Equal(t, 2*time.Second, time.Since(began))
		assert.Equal(t, errDown.Error(), p.status().LastError)

		pass(time.Minute + time.Microsecond)
		require.Error(t, p.lane.Do(t.Context(), func(context.Context) error { return errors.New("still down") }))
		pass(time.Minute)
		assert.Equal(t, "still down", p.status().LastError, "also once the store has it")
	})
}

func TestSkipsAndNotesAreCountedByBoundedReasons(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		p.lane.Note("invalid", 3)
		for _, reason := range items("r", 200) {
			p.lane.Skip(reason)
			pass(100 * time.Millisecond)
		}
		s := p.status()
		assert.Equal(t, map[string]int64{"invalid": 3}, s.Noted)
		assert.Len(t, s.Skipped, 64)
		assert.Equal(t, int64(200-63), s.Skipped["other"])
	})
}

func TestAWaitForOurOwnRateLimitIsNoSlowCall(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Breaker: breaker.Settings{SlowCall: 100 * time.Millisecond}, Service: runner.Service[string]{RatePerSecond: 1}})
		for range 10 {
			require.NoError(t, p.lane.Do(t.Context(), func(context.Context) error { return nil }))
		}
		var panicked *breaker.PanicError
		require.ErrorAs(t, p.lane.Do(t.Context(), func(context.Context) error { panic("boom") }), &panicked)
		assert.Equal(t, 1, p.breaker().Status().Failures)
	})
}

func TestAPayloadKeepsItsNumbers(t *testing.T) {
	bubble(t, func(t *testing.T) {
		type refund struct {
			Cents big.Int // only its pointer can be encoded
			Rate  json.Number
		}
		var got string
		p := start(t, setup{})
		refunds, err := runner.Register(p.Runner, runner.Service[refund]{Name: "refunds", Send: func(_ context.Context, batch []refund) error {
			got = batch[0].Cents.String() + " at " + batch[0].Rate.String()
			return nil
		}})
		require.NoError(t, err)
		require.NoError(t, refunds.Defer(t.Context(), refund{*big.NewInt(5990), "1.10"}))
		require.NoError(t, p.Flush(t.Context()))
		assert.Equal(t, "5990 at 1.10", got)
	})
}

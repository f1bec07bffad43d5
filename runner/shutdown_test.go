package runner_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
)

func TestAGracefulStopLosesAndRepeatsNothing(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue, v := newDisk(), &vendor{answer: takes(time.Second)}
		s := setup{Config: runner.Config{Queue: queue}, Vendor: v, Service: runner.Service[string]{BatchSize: 7, Concurrency: 2}}
		p := start(t, s)
		accepted := items("queued", 100)
		require.NoError(t, p.commit(accepted...))

		var mu sync.Mutex
		var handlers sync.WaitGroup
		for h := range 20 {
			handlers.Go(func() {
				for i := 0; ; i++ {
					ctx, end := p.Begin(t.Context())
					item := fmt.Sprint(h, "-", i)
					err := p.lane.Defer(ctx, item)
					time.Sleep(time.Duration(h+1) * 17 * time.Millisecond)
					end()
					if err != nil {
						assert.ErrorIs(t, err, runner.ErrClosed)
						return
					}
					mu.Lock()
					accepted = append(accepted, item)
					mu.Unlock()
				}
			})
		}
		pass(4500 * time.Millisecond)
		require.NoError(t, p.stop(8*time.Second))
		handlers.Wait()
		n, sent := int64(len(accepted)), int64(len(v.taken()))
		assert.Equal(t, runner.Counts{Accepted: n, Delivered: sent, Queued: n - sent}, p.status().Tasks)
		assert.Less(t, sent, n)

		start(t, s)
		pass(time.Hour)
		sameItems(t, accepted, slices.Concat(v.batches()...))
	})
}

func TestShutdownReturnsAtOnceWhenNothingIsLeft(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		p.one("a")
		began := time.Now()
		require.NoError(t, p.stop(time.Second))
		assert.Equal(t, began, time.Now())
		assert.Equal(t, []string{"a"}, p.vendor.taken())

		require.NoError(t, p.Shutdown(t.Context()))
		require.ErrorIs(t, p.lane.Defer(t.Context(), "late"), runner.ErrClosed)
		require.ErrorIs(t, p.lane.Defer(t.Context(), "late", runner.Durable()), runner.ErrClosed)
		require.ErrorIs(t, p.Defer(t.Context(), "late", sleeps(0)), runner.ErrClosed)
		_, err := runner.Register(p.Runner, runner.Service[string]{Name: "late", Send: p.vendor.send})
		require.ErrorIs(t, err, runner.ErrClosed)
		require.NoError(t, p.Flush(t.Context()))
	})
}

func TestCallsCancelledByShutdownAreNeutralAndQueued(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Config: runner.Config{Queue: newDisk()}, Service: runner.Service[string]{Concurrency: 100, MaxAttempts: 1}})
		require.Error(t, p.breaker().Do(t.Context(), func(context.Context) error { return errDown }))
		p.vendor.set(takes(2 * time.Second))
		p.request(items("", 100))
		synctest.Wait()
		require.NoError(t, p.stop(time.Second))
		assert.Equal(t, 1, p.breaker().Status().Failures, "neither counted nor reset")
		assert.Equal(t, runner.Counts{Accepted: 100, Queued: 100}, p.status().Tasks)
	})
}

func TestShutdownSaysHowManyTasksItAbandoned(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Config: runner.Config{Budget: time.Second}})
		ctx, end := p.Begin(t.Context())
		require.NoError(t, p.Defer(ctx, "deaf", sleeps(time.Minute)))
		require.NoError(t, p.Defer(ctx, "sibling", sleeps(0), runner.MaxCost(100*time.Millisecond)))
		end()
		began := time.Now()
		err := p.stop(2 * time.Second)
		assert.Equal(t, 2*time.Second, time.Since(began))
		require.ErrorContains(t, err, "1 abandoned")
		require.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Equal(t, runner.Counts{Accepted: 2, Delivered: 1, Dropped: 1}, p.statusOf(runner.Functions).Tasks)
		time.Sleep(time.Minute)
	})
}

func TestAHandlerThatNeverReturnsHasItsTasksQueued(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Config: runner.Config{Queue: newDisk()}})
		ctx, end := p.Begin(t.Context())
		require.NoError(t, p.lane.Defer(ctx, "a"))
		require.NoError(t, p.stop(time.Second))
		require.ErrorIs(t, p.lane.Defer(ctx, "b"), runner.ErrClosed)
		end()
		assert.Equal(t, runner.Counts{Accepted: 1, Queued: 1}, p.status().Tasks)
	})
}

func TestShutdownWithAnEndedContextStillQueues(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Config: runner.Config{Queue: newDisk()}})
		p.vendor.set(hang)
		p.request(items("", 20))
		signalled, cancel := context.WithCancel(t.Context())
		cancel()
		require.NoError(t, p.Shutdown(signalled))
		assert.Equal(t, runner.Counts{Accepted: 20, Queued: 20}, p.status().Tasks)
	})
}

func TestWhatOnlyMemoryHoldsIsCountedAsDropped(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		p.trip()
		p.request(items("", 5))
		require.ErrorContains(t, p.stop(time.Second), "5 tasks dropped")
		assert.Equal(t, map[string]int64{"shutdown": 5}, p.status().Dropped)
		assert.Equal(t, runner.Counts{Accepted: 5, Dropped: 5}, p.status().Tasks)
	})
}

func TestFlushStartsTheScopesTasksAndEndsUnderSteadyLoad(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Vendor: &vendor{answer: takes(time.Second)}})
		go func() {
			for p.lane.Defer(context.Background(), "noise") == nil {
				time.Sleep(300 * time.Millisecond)
			}
		}()
		ctx, end := p.Begin(t.Context())
		defer end()
		require.NoError(t, p.lane.Defer(ctx, "mine"))
		require.NoError(t, p.Flush(ctx))
		assert.Contains(t, p.vendor.taken(), "mine")

		pass(time.Second)
		short, cancel := context.WithTimeout(ctx, time.Millisecond)
		defer cancel()
		require.ErrorIs(t, p.Flush(short), context.DeadlineExceeded)
	})
}

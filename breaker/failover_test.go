package breaker_test

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
)

func TestHealthyCallsAndRefusalsTouchNoStoreAndAllocateNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newRemoteStore()
		r := newRegistry(t, breaker.Config{Store: store}, breaker.Settings{})
		healthy, open := get(t, r, "healthy"), get(t, r, "open")
		trip(t, open)
		synctest.Wait()

		before := store.loads.Load() + store.swaps.Load()
		for _, b := range []*breaker.Breaker{healthy, open} {
			assert.Zero(t, testing.AllocsPerRun(1000, func() { _ = call(b, nil) }))
		}
		assert.Equal(t, before, store.loads.Load()+store.swaps.Load())
	})
}

func TestAProcessThatStartsDuringAnOutageSendsNoBurst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newRemoteStore()
		trip(t, instance(t, store, breaker.Settings{}))

		connecting := store.route()
		connecting.delay.Store(int64(700 * time.Millisecond))
		b := instance(t, connecting, breaker.Settings{})
		var callers sync.WaitGroup
		for range 100 {
			callers.Go(func() { assert.ErrorIs(t, call(b, nil), breaker.ErrOpen) })
		}
		callers.Wait()
	})
}

func TestTheFirstReadLeavesACallHalfItsTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newRemoteStore()
		store.delay.Store(int64(3 * time.Second))
		b := instance(t, store, breaker.Settings{})
		const ms = time.Millisecond
		for _, c := range []struct{ timeout, wait time.Duration }{{100 * ms, 50 * ms}, {500 * ms, 250 * ms}, {500 * ms, 0}} {
			ctx, cancel := context.WithTimeout(t.Context(), c.timeout)
			start := time.Now()
			require.NoError(t, b.Do(ctx, func(ctx context.Context) error { return ctx.Err() }))
			assert.Equal(t, c.wait, time.Since(start))
			cancel()
		}
	})
}

func TestManyConcurrentFailuresCostFewWrites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newRemoteStore()
		store.delay.Store(int64(10 * time.Millisecond))
		b := instance(t, store, breaker.Settings{Threshold: 2000})
		var callers sync.WaitGroup
		for range 1000 {
			callers.Go(func() { _ = call(b, errDown) })
		}
		callers.Wait()
		assert.Equal(t, 1000, b.Status().Failures)
		assert.LessOrEqual(t, store.swaps.Load(), int64(2))
	})
}

func TestASlowStoreIsWaitedForOnceAndBriefly(t *testing.T) {
	for _, delay := range []time.Duration{400 * time.Millisecond, 3 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			var log logBuffer
			store := newRemoteStore()
			r := newRegistry(t, breaker.Config{Store: store, Logger: log.logger()}, breaker.Settings{Threshold: 100})
			b := get(t, r, "api")
			requireState(t, breaker.Closed, b)

			store.delay.Store(int64(delay))
			var waited time.Duration
			for range 20 {
				start := time.Now()
				repeat(t, b, 1, errDown)
				waited += time.Since(start)
				pass(time.Second)
			}
			assert.Equal(t, 250*time.Millisecond, waited)
			assert.True(t, r.Degraded())
			assert.Len(t, log.lines("unavailable"), 1)

			store.delay.Store(0)
			pass(5 * time.Second)
			assert.False(t, r.Degraded())
			assert.Equal(t, 20, instance(t, store, breaker.Settings{}).Status().Failures)
		})
	}
}

func TestABreakerTripsWithoutItsStoreAndRejoins(t *testing.T) {
	for name, fault := range map[string]func(*remoteStore, bool){
		"unreachable":  func(s *remoteStore, on bool) { s.down.Store(on) },
		"refuses data": func(s *remoteStore, on bool) { s.readOnly.Store(on) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var log logBuffer
				store := newRemoteStore()
				fault(store, true)
				r := newRegistry(t, breaker.Config{Store: store, Logger: log.logger()}, breaker.Settings{})
				other := newRegistry(t, breaker.Config{Store: store}, breaker.Settings{})
				trip(t, get(t, r, "api"))
				requireState(t, breaker.Closed, get(t, other, "api"))
				pass(10 * time.Second)
				assert.True(t, r.Degraded())

				fault(store, false)
				pass(time.Second)
				assert.False(t, r.Degraded())
				assert.Equal(t, 19*time.Second, get(t, other, "api").Status().OpensFor)
				assert.Len(t, log.lines("unavailable"), 1)
				assert.Len(t, log.lines("is back"), 1)
				history, err := other.History(t.Context(), 0)
				require.NoError(t, err)
				assert.Len(t, history, 1)
			})
		})
	}
}

func TestAForcedStateSurvivesAStoreThatRestartsEmpty(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newRemoteStore()
		require.NoError(t, instance(t, store, breaker.Settings{}).ForceOpen(t.Context(), "ann", ""))
		store.down.Store(true)
		pass(time.Second)
		store.empty()
		store.down.Store(false)
		pass(time.Second)
		assert.True(t, instance(t, store, breaker.Settings{}).Status().Forced)
	})
}

func TestOnRejoiningTheLaterChangeWinsExceptOverAnOperators(t *testing.T) {
	for name, c := range map[string]struct {
		before, after func(*breaker.Breaker, context.Context, string, string) error
		want          breaker.State
	}{
		"a trip after a reset": {before: (*breaker.Breaker).Reset, want: breaker.Open},
		"a reset after a trip": {after: (*breaker.Breaker).Reset, want: breaker.Closed},
		"a trip after forcing": {before: (*breaker.Breaker).ForceClosed, want: breaker.Closed},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				store := newRemoteStore()
				route := store.route()
				route.down.Store(true)
				cutOff, connected := instance(t, route, breaker.Settings{}), instance(t, store, breaker.Settings{})
				if c.before != nil {
					require.NoError(t, c.before(connected, t.Context(), "ann", ""))
				}
				pass(time.Second)
				trip(t, cutOff)
				pass(time.Second)
				if c.after != nil {
					require.NoError(t, c.after(connected, t.Context(), "ann", ""))
				}
				route.down.Store(false)
				pass(time.Second)
				requireState(t, c.want, cutOff)
				requireState(t, c.want, connected)
			})
		})
	}
}

func TestStateKeptOnASkewedClockMovesToTheStoresClock(t *testing.T) {
	for _, skew := range []time.Duration{10 * time.Minute, -10 * time.Minute} {
		synctest.Test(t, func(t *testing.T) {
			store := newRemoteStore()
			store.down.Store(true)
			config := breaker.Config{Store: store, Now: func() time.Time { return time.Now().Add(skew) }}
			trip(t, get(t, newRegistry(t, config, breaker.Settings{}), "api"))
			store.down.Store(false)
			pass(time.Second)
			assert.Equal(t, 29*time.Second, instance(t, store, breaker.Settings{}).Status().OpensFor)
		})
	}
}

func TestLateFailuresDoNotCountAfterTheRecordIsDeleted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newRemoteStore()
		b := instance(t, store, breaker.Settings{})
		late := allow(t, b)
		trip(t, b)
		store.empty()
		pass(time.Second)
		late.Done(errDown)
		assert.Zero(t, b.Status().Failures)
		trip(t, b)
	})
}

type panickingStore struct{ breaker.Store }

func TestAStoreThatPanicsIsAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRegistry(t, breaker.Config{Store: panickingStore{}}, breaker.Settings{})
		trip(t, get(t, r, "api"))
		assert.True(t, r.Degraded())
	})
}

func TestCloseWritesWhatIsPendingAndLeavesBreakersWorking(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newRemoteStore()
		s := breaker.Settings{Strategy: breaker.Rate}
		r := newRegistry(t, breaker.Config{Store: store}, s)
		b := get(t, r, "api")
		repeat(t, b, 7, nil)
		require.NoError(t, r.Close())
		assert.Contains(t, string(stored(t, store, "api")), `"successes":7`)

		repeat(t, b, 7, errDown)
		requireState(t, breaker.Open, b)
		requireState(t, breaker.Closed, get(t, r, "new"))
		require.ErrorContains(t, b.Reset(t.Context(), "ann", ""), "closed")
	})
}

package breaker_test

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
)

func TestCountIgnoresSuccesses(t *testing.T) {
	s := breaker.Settings{Strategy: breaker.Count, Threshold: 5}
	t.Run("3 failures and 100 successes stay closed", func(t *testing.T) {
		b := local(t, s)
		repeat(t, b, 3, errDown)
		repeat(t, b, 100, nil)
		requireState(t, breaker.Closed, b)
		assert.Equal(t, 3, b.Status().Failures)
	})
	t.Run("5 failures and 2 successes open", func(t *testing.T) {
		b := local(t, s)
		repeat(t, b, 4, errDown)
		repeat(t, b, 2, nil)
		repeat(t, b, 1, errDown)
		requireState(t, breaker.Open, b)
	})
}

func TestRateNeedsEnoughCallsAndEnoughFailures(t *testing.T) {
	for _, c := range []struct {
		failures, calls int
		want            breaker.State
	}{
		{5, 8, breaker.Closed}, {8, 20, breaker.Closed}, {11, 20, breaker.Open}, {6, 10, breaker.Open}, {5, 10, breaker.Open},
	} {
		t.Run(fmt.Sprintf("%d of %d is %s", c.failures, c.calls, c.want), func(t *testing.T) {
			b := local(t, breaker.Settings{Strategy: breaker.Rate, Window: time.Hour})
			repeat(t, b, c.calls-c.failures, nil)
			for range c.failures {
				_ = call(b, errDown) // the last ones may be refused
			}
			requireState(t, c.want, b)
		})
	}
}

func TestRateOpensOnTheSuccessThatMakesEnoughCalls(t *testing.T) {
	b := local(t, breaker.Settings{Strategy: breaker.Rate, Window: time.Hour})
	repeat(t, b, 6, errDown)
	repeat(t, b, 4, nil)
	requireState(t, breaker.Open, b)
}

func TestTheWindowForgetsOldFailures(t *testing.T) {
	var now time.Time
	at := func(clock string) {
		var err error
		now, err = time.Parse(time.DateTime, "2026-12-21 "+clock)
		require.NoError(t, err)
	}
	at("09:00:00")
	config := breaker.Config{Now: func() time.Time { return now }}
	b := get(t, newRegistry(t, config, breaker.Settings{Strategy: breaker.Count, Threshold: 5}), "api")
	for _, clock := range []string{"09:59:50", "10:00:05", "10:00:30", "10:00:50"} {
		at(clock)
		repeat(t, b, 1, errDown)
	}
	at("10:01:00")
	assert.Equal(t, 3, b.Status().Failures)
	repeat(t, b, 1, errDown)
	requireState(t, breaker.Closed, b)
	repeat(t, b, 1, errDown)
	requireState(t, breaker.Open, b)
}

func TestOldSuccessesDoNotDiluteNewFailures(t *testing.T) {
	for name, store := range map[string]breaker.Store{"local": nil, "polled": newRemoteStore()} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				b := instance(t, store, breaker.Settings{Strategy: breaker.Rate})
				repeat(t, b, 1000, nil)
				pass(62 * time.Second)
				repeat(t, b, 10, errDown)
				requireState(t, breaker.Open, b)
			})
		})
	}
}

func TestSuccessesAreWrittenAtIntervalsAndStoredSizeIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newRemoteStore()
		s := breaker.Settings{Strategy: breaker.Rate}
		a, b := instance(t, store, s), instance(t, store, s)
		for second := range 180 {
			if second == 60 { // the window has filled
				store.swaps.Store(0)
			}
			repeat(t, a, 200, nil)
			pass(time.Second)
		}
		assert.Equal(t, int64(120), store.swaps.Load())
		assert.Less(t, len(stored(t, store, "api")), 4096)

		repeat(t, b, 100, errDown)
		requireState(t, breaker.Closed, b)
	})
}

func TestOneCutOffInstanceInFiveDoesNotOpenARateBreaker(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newRemoteStore()
		s := breaker.Settings{Strategy: breaker.Rate}
		cutOff := instance(t, store, s)
		healthy := []*breaker.Breaker{instance(t, store, s), instance(t, store, s), instance(t, store, s), instance(t, store, s)}
		for range 500 { // faster than the poll, from an empty window
			for _, b := range healthy {
				repeat(t, b, 1, nil)
			}
			repeat(t, cutOff, 1, errDown)
			pass(10 * time.Millisecond)
		}
		assert.Equal(t, 500, cutOff.Status().Failures)
	})
}

func TestAStoreOfItsOwnKeepsABreakerLocal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		shared := newRemoteStore()
		a := instance(t, shared, breaker.Settings{Store: breaker.NewMemoryStore()})
		b := instance(t, shared, breaker.Settings{Store: breaker.NewMemoryStore()})
		trip(t, a)
		pass(time.Second)
		requireState(t, breaker.Closed, b)
		assert.Zero(t, shared.swaps.Load())
	})
}

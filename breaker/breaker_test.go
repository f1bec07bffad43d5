package breaker_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
)

func TestANewBreakerIsClosedAndIndependentOfOthers(t *testing.T) {
	r := newRegistry(t, breaker.Config{}, breaker.Settings{})
	payments, stripe := get(t, r, "payment-api"), get(t, r, "api.stripe.com")
	assert.Equal(t, breaker.Status{State: breaker.Closed, Cooldown: 30 * time.Second}, payments.Status())
	assert.Same(t, payments, get(t, r, "payment-api"))

	trip(t, payments)
	assert.NoError(t, call(stripe, nil))
}

func TestOpensAtTheThirdFailureInARowOverAllProcesses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newRemoteStore()
		fleet := []*breaker.Breaker{
			instance(t, store, breaker.Settings{}), instance(t, store, breaker.Settings{}), instance(t, store, breaker.Settings{}),
		}
		for _, b := range fleet {
			requireState(t, breaker.Closed, b)
		}
		for _, b := range fleet { // no poll comes between these
			repeat(t, b, 1, errDown)
		}
		requireState(t, breaker.Open, fleet[2])
		pass(time.Second)
		requireState(t, breaker.Open, fleet[0])
	})
}

func TestASuccessClearsTheCount(t *testing.T) {
	b := local(t, breaker.Settings{})
	repeat(t, b, 2, errDown)
	repeat(t, b, 1, nil)
	repeat(t, b, 2, errDown)
	assert.Equal(t, 2, b.Status().Failures)
	requireState(t, breaker.Closed, b)
}

func TestRefusesForTheWholeCooldownWithoutACall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := local(t, breaker.Settings{})
		opened := time.Now()
		trip(t, b)
		pass(30*time.Second - time.Nanosecond)

		err := b.Do(t.Context(), func(context.Context) error {
			t.Error("the call went ahead")
			return nil
		})
		require.ErrorIs(t, err, breaker.ErrOpen)
		require.EqualError(t, err, `breaker: "api" is open`)
		open := refusal(t, b)
		assert.Equal(t, "api", open.Name)
		assert.Equal(t, 30*time.Second, open.Cooldown)
		assert.WithinDuration(t, opened, open.OpenedAt, 0)
		assert.WithinDuration(t, opened.Add(30*time.Second), open.RetryAt, 0)
	})
}

func TestOneCallerInTheFleetBecomesTheProbe(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newRemoteStore()
		a, b := instance(t, store, breaker.Settings{}), instance(t, store, breaker.Settings{})
		trip(t, a)
		pass(30 * time.Second)

		assert.True(t, allow(t, a).Probe())
		_ = refusal(t, a)
		assert.WithinDuration(t, time.Now().Add(30*time.Second), refusal(t, b).RetryAt, 0, "the end of the lease")
	})
}

func TestASuccessfulProbeClosesAndClearsCountAndCooldown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := local(t, breaker.Settings{})
		trip(t, b)
		pass(30 * time.Second)
		repeat(t, b, 1, errDown)
		pass(60 * time.Second)
		repeat(t, b, 1, nil)
		assert.Equal(t, breaker.Status{State: breaker.Closed, Cooldown: 30 * time.Second}, b.Status())

		trip(t, b)
		assert.Equal(t, 30*time.Second, b.Status().OpensFor)
	})
}

func TestSeveralProbesMustSucceedInARowOneAtATime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := local(t, breaker.Settings{SuccessThreshold: 3})
		trip(t, b)
		pass(30 * time.Second)
		repeat(t, b, 2, nil)
		repeat(t, b, 1, errDown)
		requireState(t, breaker.Open, b)

		pass(60 * time.Second)
		for range 3 {
			requireState(t, breaker.HalfOpen, b)
			probe := allow(t, b)
			_ = refusal(t, b)
			probe.Done(nil)
		}
		requireState(t, breaker.Closed, b)
	})
}

func TestFailedProbesLengthenTheCooldownUpToTheCap(t *testing.T) {
	for multiplier, want := range map[float64][]int{
		0:     {30, 60, 120, 240, 300, 300},
		1:     {30, 30, 30},
		1e300: {30, 300, 300},
	} {
		synctest.Test(t, func(t *testing.T) {
			b := local(t, breaker.Settings{CooldownMultiplier: multiplier})
			trip(t, b)
			for _, seconds := range want {
				cooldown := time.Duration(seconds) * time.Second
				require.Equal(t, cooldown, b.Status().OpensFor)
				pass(cooldown)
				repeat(t, b, 1, errDown)
			}
		})
	}
}

func TestAProbeThatNeverReportsLosesItsLease(t *testing.T) {
	for name, c := range map[string]struct{ ttl, timeout, want time.Duration }{
		"after the cooldown":          {want: 30 * time.Second},
		"after the probe TTL":         {ttl: 5 * time.Second, want: 5 * time.Second},
		"never before its timeout":    {ttl: 5 * time.Second, timeout: 10 * time.Second, want: 11 * time.Second},
		"even past the state's usual": {timeout: 1000 * time.Second, want: 1100 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				b := local(t, breaker.Settings{ProbeTTL: c.ttl})
				trip(t, b)
				pass(30 * time.Second)
				ctx := t.Context()
				if c.timeout > 0 {
					var cancel context.CancelFunc
					ctx, cancel = context.WithTimeout(ctx, c.timeout)
					defer cancel()
				}
				hung, err := b.Allow(ctx)
				require.NoError(t, err)

				pass(c.want - time.Nanosecond)
				_ = refusal(t, b)
				pass(time.Nanosecond)
				next := allow(t, b)
				assert.True(t, next.Probe())

				hung.Done(errDown)
				next.Done(nil)
				requireState(t, breaker.Closed, b)
			})
		})
	}
}

func TestTheProbeSlotComesBackHoweverTheProbeEnds(t *testing.T) {
	for name, end := range map[string]func(cancel func()) error{
		"Goexit":        func(func()) error { runtime.Goexit(); return nil },
		"ignored error": func(func()) error { return breaker.Mark(errDown, breaker.Neutral) },
		"cancelled":     func(cancel func()) error { cancel(); return errDown },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				b := local(t, breaker.Settings{})
				trip(t, b)
				pass(30 * time.Second)
				ctx, cancel := context.WithCancel(t.Context())
				defer cancel()
				go func() { _ = b.Do(ctx, func(context.Context) error { return end(cancel) }) }()
				synctest.Wait()

				assert.True(t, allow(t, b).Probe())
			})
		})
	}
}

func TestAPanicIsAFailureReportedWithItsStack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := local(t, breaker.Settings{ProbeTTL: time.Hour})
		trip(t, b)
		pass(30 * time.Second)

		var panicked *breaker.PanicError
		require.ErrorAs(t, b.Do(t.Context(), explode), &panicked)
		assert.Equal(t, "boom", panicked.Value)
		assert.Contains(t, panicked.Error(), "breaker_test.explode")

		requireState(t, breaker.Open, b)
		pass(60 * time.Second)
		assert.True(t, allow(t, b).Probe(), "the lease of an hour was given back")
	})
}

func explode(context.Context) error { panic("boom") }

func TestAnAbortedHandlerKeepsPanicking(t *testing.T) {
	b := local(t, breaker.Settings{Threshold: 1})
	assert.PanicsWithValue(t, http.ErrAbortHandler, func() {
		_ = b.Do(t.Context(), func(context.Context) error { panic(http.ErrAbortHandler) })
	})
	requireState(t, breaker.Closed, b)
}

func TestALateSuccessChangesNothingWhileOpenOrHalfOpen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := local(t, breaker.Settings{})
		first, second := allow(t, b), allow(t, b)
		trip(t, b)
		before := b.Status()
		first.Done(nil)
		assert.Equal(t, before, b.Status())

		pass(30 * time.Second)
		allow(t, b)
		before = b.Status()
		second.Done(nil)
		assert.Equal(t, before, b.Status())
		_ = refusal(t, b)
	})
}

func TestFiftyLateFailuresNeitherLengthenTheCooldownNorLog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logBuffer
		b := get(t, newRegistry(t, breaker.Config{Logger: log.logger()}, breaker.Settings{}), "api")
		var late []breaker.Permit
		for range 100 {
			late = append(late, allow(t, b))
		}
		trip(t, b)
		pass(10 * time.Second)
		for _, permit := range late[:50] {
			permit.Done(errDown)
		}
		assert.Equal(t, 20*time.Second, b.Status().OpensFor)
		assert.Len(t, log.lines(""), 1)

		pass(20 * time.Second)
		repeat(t, b, 1, nil)
		for _, permit := range late[50:] {
			permit.Done(errDown)
		}
		assert.Zero(t, b.Status().Failures, "nor do they count once it has closed again")
	})
}

func TestStateExpiresAfterMaximumCooldownPlusBuffer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := breaker.NewMemoryStore()
		b := instance(t, store, breaker.Settings{})
		trip(t, b)
		pass(599 * time.Second)
		requireState(t, breaker.HalfOpen, b)
		assert.NotNil(t, stored(t, store, "api"))

		pass(time.Second)
		assert.Nil(t, stored(t, store, "api"))
		assert.False(t, allow(t, b).Probe())
		trip(t, b)
	})
}

func TestStatusNeverClaimsTheProbe(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := local(t, breaker.Settings{})
		closed, err := json.Marshal(b.Status())
		require.NoError(t, err)
		assert.JSONEq(t, `{"state":"closed","failures":0,"lastFailure":null,"opensFor":0,"cooldown":30}`, string(closed))

		trip(t, b)
		pass(2500 * time.Millisecond)
		open, err := json.Marshal(b.Status())
		require.NoError(t, err)
		assert.JSONEq(t, `{"state":"open","failures":3,"lastFailure":"2000-01-01T00:00:00Z",
			"opensFor":27.5,"cooldown":30,"openedAt":"2000-01-01T00:00:00Z"}`, string(open))
		var read breaker.Status
		require.NoError(t, json.Unmarshal(open, &read))
		assert.Equal(t, b.Status(), read)

		pass(30 * time.Second)
		requireState(t, breaker.HalfOpen, b)
		assert.True(t, allow(t, b).Probe())
	})
}

func TestBreakersThatLetEveryCallThrough(t *testing.T) {
	store := newRemoteStore()
	for name, b := range map[string]*breaker.Breaker{
		"nil":               nil,
		"registry disabled": get(t, newRegistry(t, breaker.Config{Disabled: true, Store: store}, breaker.Settings{}), "api"),
		"breaker disabled":  local(t, breaker.Settings{Disabled: true, Store: store}),
		"threshold 999999":  local(t, breaker.Settings{Threshold: 999999, Strategy: breaker.Rate}),
	} {
		t.Run(name, func(t *testing.T) {
			repeat(t, b, 100, errDown)
			repeat(t, b, 2, breaker.Pause(errDown, time.Minute))
			requireState(t, breaker.Closed, b)
		})
	}
	assert.Zero(t, store.loads.Load()+store.swaps.Load())
}

func TestCallReturnsTheValueOnAnInjectedClock(t *testing.T) {
	now := time.Date(2026, 12, 21, 10, 0, 0, 0, time.UTC)
	b := get(t, newRegistry(t, breaker.Config{Now: func() time.Time { return now }}, breaker.Settings{}), "api")
	answer := func(context.Context) (int, error) { return 42, nil }
	trip(t, b)

	got, err := breaker.Call(t.Context(), b, answer)
	require.ErrorIs(t, err, breaker.ErrOpen)
	assert.Zero(t, got)

	now = now.Add(30 * time.Second)
	got, err = breaker.Call(t.Context(), b, answer)
	require.NoError(t, err)
	assert.Equal(t, 42, got)
}

func TestAPauseOpensForTheStatedTimeUpToTheCap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := local(t, breaker.Settings{})
		repeat(t, b, 1, breaker.Pause(errDown, 0))
		requireState(t, breaker.Closed, b)

		repeat(t, b, 1, fmt.Errorf("send: %w", breaker.Pause(errDown, 5*time.Second)))
		assert.Equal(t, 5*time.Second, b.Status().OpensFor)
		pass(5 * time.Second)
		repeat(t, b, 1, breaker.Mark(breaker.Pause(errDown, time.Hour), breaker.Failure))
		assert.Equal(t, 300*time.Second, b.Status().OpensFor)
		pass(300 * time.Second)
		repeat(t, b, 1, errDown)
		assert.Equal(t, 60*time.Second, b.Status().OpensFor, "pauses leave the backoff where it was")
	})
}

func TestChangedWakesARefusedCallerInAnotherProcess(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := breaker.NewMemoryStore()
		a, b := instance(t, store, breaker.Settings{}), instance(t, store, breaker.Settings{})
		trip(t, a)
		pass(30 * time.Second)
		probe := allow(t, a)
		synctest.Wait()

		changed := b.Changed()
		_ = refusal(t, b)
		select {
		case <-changed:
			t.Fatal("nothing has changed yet")
		case <-time.After(10 * time.Second):
		}
		probe.Done(nil)
		<-changed
		assert.False(t, allow(t, b).Probe())
	})
}

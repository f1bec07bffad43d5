package breaker_test

import (
	"context"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
)

func TestForcedOpenHoldsEverywhereUntilReleased(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newRemoteStore()
		a, b := instance(t, store, breaker.Settings{}), instance(t, store, breaker.Settings{})
		late := allow(t, b)
		require.NoError(t, a.ForceOpen(t.Context(), "ann", "maintenance"))
		pass(20 * time.Minute) // past any cooldown, and past the expiry of counts
		restarted := instance(t, store, breaker.Settings{})
		late.Done(nil)
		for _, each := range []*breaker.Breaker{a, b, restarted} {
			assert.Zero(t, refusal(t, each).RetryAt)
			assert.True(t, each.Status().Forced)
		}

		require.NoError(t, restarted.Release(t.Context(), "bob", "done"))
		pass(time.Second)
		trip(t, a)
	})
}

func TestForcedClosedIgnoresFailuresUntilReleased(t *testing.T) {
	b := local(t, breaker.Settings{})
	trip(t, b)
	require.NoError(t, b.ForceClosed(t.Context(), "ann", ""))
	repeat(t, b, 10, breaker.Pause(errDown, time.Minute))
	require.NoError(t, b.Release(t.Context(), "ann", ""))
	trip(t, b)

	require.NoError(t, b.Release(t.Context(), "ann", ""))
	requireState(t, breaker.Open, b)
}

func TestAShortLivedProcessSeesAndResetsTheFleetsBreaker(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newRemoteStore()
		serving := instance(t, store, breaker.Settings{})
		trip(t, serving)
		pass(time.Second)

		var log logBuffer
		distant := store.route()
		distant.delay.Store(int64(300 * time.Millisecond))
		command := newRegistry(t, breaker.Config{Store: distant, Logger: log.logger()}, breaker.Settings{})
		statuses, err := command.Statuses(t.Context())
		require.NoError(t, err)
		require.Len(t, statuses, 1)
		assert.Equal(t, breaker.Open, statuses["api"].State)

		at := time.Now()
		b := get(t, command, "api")
		require.NoError(t, b.Reset(t.Context(), "ann", "fixed\nthe token"))
		requireState(t, breaker.Closed, b)
		require.NoError(t, command.Close())
		pass(time.Second)
		assert.Equal(t, breaker.Status{State: breaker.Closed, Cooldown: 30 * time.Second}, serving.Status())
		assert.Equal(t, []string{`level=WARN msg="breaker changed by hand" breaker=api reason=reset who=ann why="fixed\nthe token"`}, log.lines(""))

		history, err := newRegistry(t, breaker.Config{Store: store}, breaker.Settings{}).History(t.Context(), 1)
		require.NoError(t, err)
		require.Len(t, history, 1)
		assert.WithinDuration(t, at, history[0].At, time.Second)
		assert.Equal(t, breaker.Transition{
			Name: "api", From: breaker.Open, To: breaker.Closed, Reason: breaker.ReasonReset,
			Who: "ann", Why: "fixed\nthe token", At: history[0].At, Seq: history[0].Seq,
		}, history[0])
	})
}

func TestWithoutTheStoreAManualActionFailsAndReportsAreLocal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newRemoteStore()
		store.down.Store(true)
		r := newRegistry(t, breaker.Config{Store: store}, breaker.Settings{})
		b := get(t, r, "api")
		trip(t, b)
		for _, act := range []func(context.Context, string, string) error{b.Reset, b.ForceOpen, b.ForceClosed, b.Release} {
			require.ErrorContains(t, act(t.Context(), "ann", ""), "connection refused")
		}

		statuses, err := r.Statuses(t.Context())
		require.ErrorContains(t, err, "connection refused")
		assert.Equal(t, breaker.Open, statuses["api"].State)
		assert.False(t, statuses["api"].Forced)
		history, err := r.History(t.Context(), 0)
		require.ErrorContains(t, err, "connection refused")
		assert.Len(t, history, 1)
	})
}

func TestManualActionsThatAreRefused(t *testing.T) {
	b := local(t, breaker.Settings{})
	require.ErrorContains(t, b.ForceOpen(t.Context(), strings.Repeat("x", 201), ""), "who is longer")
	require.ErrorContains(t, b.ForceOpen(t.Context(), "ann", strings.Repeat("x", 1001)), "why is longer")
	requireState(t, breaker.Closed, b)
	require.ErrorIs(t, local(t, breaker.Settings{Disabled: true}).ForceOpen(t.Context(), "ann", ""), breaker.ErrDisabled)
}

func TestHistoryIsBoundedAndFlappingDoesNotPushOutTheAudit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := breaker.NewMemoryStore()
		b := instance(t, store, breaker.Settings{})
		for i := range 110 {
			require.NoError(t, b.Reset(t.Context(), "ann", strconv.Itoa(i)))
		}
		for range 35 { // three transitions each
			trip(t, b)
			time.Sleep(30 * time.Second)
			repeat(t, b, 1, nil)
		}
		synctest.Wait()

		history, err := newRegistry(t, breaker.Config{Store: store}, breaker.Settings{}).History(t.Context(), 0)
		require.NoError(t, err)
		require.Len(t, history, 200)
		assert.Equal(t, breaker.ReasonRecovered, history[0].Reason)
		assert.Equal(t, "109", history[100].Why)
		assert.Equal(t, "10", history[199].Why)
	})
}

func TestHistoryKeepsTheStartOfAnOutageUntilItEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, began := breaker.NewMemoryStore(), time.Now()
		b := instance(t, store, breaker.Settings{Cooldown: time.Second, MaxCooldown: time.Second})
		oldest := func() breaker.Transition {
			synctest.Wait()
			history, err := newRegistry(t, breaker.Config{Store: store}, breaker.Settings{}).History(t.Context(), 0)
			require.NoError(t, err)
			assert.LessOrEqual(t, len(history), 101)
			return history[len(history)-1]
		}
		trip(t, b)
		for range 80 { // two transitions each
			time.Sleep(time.Second)
			repeat(t, b, 1, errDown)
		}
		assert.Equal(t, breaker.ReasonTripped, oldest().Reason)
		assert.WithinDuration(t, began, oldest().At, 0)

		time.Sleep(time.Second)
		repeat(t, b, 1, nil)
		assert.NotEqual(t, breaker.ReasonTripped, oldest().Reason)
	})
}

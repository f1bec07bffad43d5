package breaker_test

import (
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
)

// The files in testdata/v1 were written at this time. Every later release must
// read them as these tests do, so neither may change.
var fixtureTime = time.Date(2026, 12, 21, 10, 0, 0, 0, time.UTC)

func fixture(t *testing.T, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join("testdata", "v1", name+".json"))
	require.NoError(t, err)
	return data
}

// atFixtureTime runs fn in a bubble, on an empty store, 30 s before fixtureTime.
func atFixtureTime(t *testing.T, name string, fn func(*testing.T, breaker.Store)) {
	t.Helper()
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			pass(time.Until(fixtureTime) - 30*time.Second)
			fn(t, breaker.NewMemoryStore())
		})
	})
}

func TestReadsFormatVersion1(t *testing.T) {
	load := func(t *testing.T, store breaker.Store, name string, s breaker.Settings) *breaker.Breaker {
		t.Helper()
		pass(40 * time.Second)
		put(t, store, "api", fixture(t, name))
		return instance(t, store, s)
	}
	atFixtureTime(t, "open", func(t *testing.T, store breaker.Store) {
		b := load(t, store, "open", breaker.Settings{})
		assert.Equal(t, breaker.Status{
			State: breaker.Open, Failures: 4, LastFailure: fixtureTime, OpenedAt: fixtureTime,
			OpensFor: 50 * time.Second, Cooldown: time.Minute,
		}, b.Status())
		pass(50 * time.Second)
		repeat(t, b, 1, errDown)
		assert.Equal(t, 2*time.Minute, b.Status().OpensFor)
	})
	atFixtureTime(t, "probing", func(t *testing.T, store breaker.Store) {
		b := load(t, store, "probing", breaker.Settings{SuccessThreshold: 2})
		assert.Equal(t, 20*time.Second, time.Until(refusal(t, b).RetryAt))
		pass(20 * time.Second)
		repeat(t, b, 1, nil)
		requireState(t, breaker.Closed, b)
	})
	atFixtureTime(t, "window", func(t *testing.T, store breaker.Store) {
		b := load(t, store, "window", breaker.Settings{Strategy: breaker.Rate})
		repeat(t, b, 1, errDown)
		requireState(t, breaker.Open, b)
	})
	atFixtureTime(t, "forced", func(t *testing.T, store breaker.Store) {
		b := load(t, store, "forced", breaker.Settings{})
		pass(1000 * time.Hour)
		assert.Zero(t, refusal(t, b).RetryAt)
	})
	atFixtureTime(t, "history", func(t *testing.T, store breaker.Store) {
		put(t, store, "", fixture(t, "history"))
		history, err := newRegistry(t, breaker.Config{Store: store}, breaker.Settings{}).History(t.Context(), 0)
		require.NoError(t, err)
		assert.Equal(t, []breaker.Transition{
			{Name: "api", From: "open", To: "open", Reason: breaker.ReasonForcedOpen, At: fixtureTime, Seq: 1797847200000000, Who: "ann", Why: "maintenance"},
			{Name: "api", From: "closed", To: "open", Reason: breaker.ReasonTripped, At: fixtureTime.Add(-30 * time.Second), Seq: 1797847170000000, Failures: 3, OpenUntil: fixtureTime},
		}, history)
	})
}

// A rolling upgrade has older releases read what this one writes.
func TestWritesFormatVersion1(t *testing.T) {
	atFixtureTime(t, "forced", func(t *testing.T, store breaker.Store) {
		b := instance(t, store, breaker.Settings{})
		trip(t, b)
		pass(30 * time.Second)
		require.NoError(t, b.ForceOpen(t.Context(), "ann", "maintenance"))
		assert.JSONEq(t, string(fixture(t, "forced")), string(stored(t, store, "api")))
		assert.JSONEq(t, string(fixture(t, "history")), string(stored(t, store, "")))
	})
	atFixtureTime(t, "probing", func(t *testing.T, store breaker.Store) {
		b := instance(t, store, breaker.Settings{SuccessThreshold: 2})
		trip(t, b)
		pass(30 * time.Second)
		repeat(t, b, 1, nil)
		allow(t, b)
		assert.JSONEq(t, string(fixture(t, "probing")), string(stored(t, store, "api")))
	})
	atFixtureTime(t, "window", func(t *testing.T, store breaker.Store) {
		b := instance(t, store, breaker.Settings{Strategy: breaker.Rate})
		repeat(t, b, 5, nil)
		pass(30 * time.Second)
		repeat(t, b, 4, errDown)
		assert.JSONEq(t, string(fixture(t, "window")), string(stored(t, store, "api")))
	})
}

func TestARecordOfANewerFormatIsKeptAndTheBreakerRunsLocally(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logBuffer
		store, newer := newRemoteStore(), []byte(`{"version":2,"state":{"of":"the art"}}`)
		put(t, store, "api", newer)
		put(t, store, "", newer)
		r := newRegistry(t, breaker.Config{Store: store, Logger: log.logger()}, breaker.Settings{})
		b := get(t, r, "api")
		trip(t, b)
		pass(5 * time.Second)

		requireState(t, breaker.Open, b)
		require.ErrorContains(t, b.Reset(t.Context(), "ann", ""), "newer release")
		assert.Equal(t, newer, stored(t, store, "api"))
		assert.Equal(t, newer, stored(t, store, ""))
		assert.Len(t, log.lines("newer release"), 1)
		assert.False(t, r.Degraded())
	})
}

func TestADamagedRecordIsANewBreaker(t *testing.T) {
	for _, damaged := range []string{"garbage", "null", "[]", `{"state":"ajar"}`, `{"state":"open","failures":"many"}`} {
		synctest.Test(t, func(t *testing.T) {
			store := breaker.NewMemoryStore()
			put(t, store, "api", []byte(damaged))
			trip(t, instance(t, store, breaker.Settings{}))
			requireState(t, breaker.Open, instance(t, store, breaker.Settings{}))
		})
	}
}

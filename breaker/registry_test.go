package breaker_test

import (
	"errors"
	"math"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
)

func TestANameIsAnyTextOfUpTo100Characters(t *testing.T) {
	r := newRegistry(t, breaker.Config{}, breaker.Settings{})
	for _, name := range []string{"a b\n'\"", strings.Repeat("λ", 100)} {
		assert.Equal(t, name, get(t, r, name).Name())
	}
	for _, name := range []string{"", strings.Repeat("a", 101), "a\x00", "\xff"} {
		_, err := r.Get(name)
		require.ErrorContains(t, err, "name")
	}
}

func TestTheNumberOfBreakersIsBounded(t *testing.T) {
	r := newRegistry(t, breaker.Config{MaxBreakers: 1}, breaker.Settings{})
	get(t, r, "first")
	_, err := r.Get("second")
	require.EqualError(t, err, `breaker: no room for "second": MaxBreakers is 1`)
	get(t, r, "first")
}

func TestBadSettingsAreReportedTogetherByField(t *testing.T) {
	_, err := newRegistry(t, breaker.Config{}, breaker.Settings{
		Strategy: "often", Threshold: -1, MaxCooldown: time.Second, CooldownMultiplier: math.NaN(),
		FailureRate: 101, SlowCall: -1, Window: math.MaxInt64, FailureStatusCodes: []int{5},
	}).Get("api")
	for _, field := range []string{"Strategy", "Threshold", "MaxCooldown", "CooldownMultiplier", "FailureRate", "SlowCall", "Window", "FailureStatusCodes"} {
		require.ErrorContains(t, err, field+" must be")
	}

	errTypo := errors.New("typo")
	config := breaker.Config{Settings: func(string) (breaker.Settings, error) { return breaker.Settings{}, errTypo }}
	_, err = newRegistry(t, config, breaker.Settings{}).Get("api")
	require.ErrorIs(t, err, errTypo)
}

func TestMaxCooldownDefaultsToALongerCooldown(t *testing.T) {
	s, err := breaker.Settings{Cooldown: time.Hour}.Resolve()
	require.NoError(t, err)
	assert.Equal(t, time.Hour, s.MaxCooldown)
}

type incomparableStore struct {
	breaker.Store
	_ []int
}

func TestABadConfigIsAnError(t *testing.T) {
	for cause, config := range map[string]breaker.Config{
		"comparable":   {Store: incomparableStore{}},
		"nil":          {Store: (*breaker.MemoryStore)(nil)},
		"StoreTimeout": {StoreTimeout: -1},
		"MaxBreakers":  {MaxBreakers: -1},
	} {
		_, err := breaker.NewRegistry(config)
		require.ErrorContains(t, err, cause)
	}
}

func TestTransitionsAreLoggedAndPassedToTheHook(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logBuffer
		var reasons []breaker.Reason
		b := get(t, newRegistry(t, breaker.Config{
			Logger:       log.logger(),
			OnTransition: func(tr breaker.Transition) { reasons = append(reasons, tr.Reason) },
		}, breaker.Settings{}), "api")
		trip(t, b)
		pass(30 * time.Second)
		repeat(t, b, 1, errDown)
		pass(60 * time.Second)
		repeat(t, b, 1, nil)
		synctest.Wait()

		assert.Equal(t, []string{
			`level=WARN msg="breaker opened" breaker=api reason=tripped failures=3 cooldown=30s error="the service is down"`,
			`level=INFO msg="breaker probing" breaker=api reason=probing`,
			`level=WARN msg="breaker reopened" breaker=api reason=probe_failed failures=4 cooldown=1m0s error="the service is down"`,
			`level=INFO msg="breaker probing" breaker=api reason=probing`,
			`level=INFO msg="breaker closed" breaker=api reason=recovered`,
		}, log.lines(""))
		assert.Equal(t, []breaker.Reason{"tripped", "probing", "probe_failed", "probing", "recovered"}, reasons)
	})
}

func TestAHookThatCallsBackSleepsAndPanicsHoldsUpNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logBuffer
		var b, other *breaker.Breaker
		var order []int64
		r := newRegistry(t, breaker.Config{Logger: log.logger(), OnTransition: func(tr breaker.Transition) {
			order = append(order, tr.Seq)
			b.Status()
			assert.NoError(t, call(other, nil)) //nolint:testifylint // The hook has a goroutine of its own.
			time.Sleep(5 * time.Second)
			if len(order) == 2 {
				runtime.Goexit()
			}
			panic("boom")
		}}, breaker.Settings{Cooldown: time.Second})
		b, other = get(t, r, "api"), get(t, r, "other")

		start := time.Now()
		trip(t, b)
		pass(time.Second)
		repeat(t, b, 1, nil)
		assert.Equal(t, time.Second, time.Since(start))

		pass(time.Minute)
		assert.Len(t, order, 3)
		assert.IsIncreasing(t, order)
		assert.Len(t, log.lines("hook panicked"), 2)
	})
}

func TestAStuckHookHasABoundedBacklogAndCannotHangClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logBuffer
		release, delivered := make(chan struct{}), 0
		r := newRegistry(t, breaker.Config{Logger: log.logger(), OnTransition: func(breaker.Transition) {
			<-release
			delivered++
		}}, breaker.Settings{})
		for range 1100 {
			require.NoError(t, get(t, r, "api").Reset(t.Context(), "", ""))
			synctest.Wait()
		}
		require.ErrorContains(t, r.Close(), "still running")

		close(release)
		require.NoError(t, r.Close())
		assert.Equal(t, 1025, delivered)
		assert.Len(t, log.lines("missed=75"), 1)
	})
}

func TestImportsOnlyTheStandardLibrary(t *testing.T) {
	if _, err := exec.LookPath("go"); err != nil {
		t.Skip("go is not on PATH")
	}
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", "-f", "{{if not .Standard}}{{.ImportPath}}{{end}}", ".").Output()
	require.NoError(t, err)
	assert.Equal(t, []string{"github.com/postlude-dev/postlude/breaker"}, strings.Fields(string(out)))
}

package runner_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner"
)

func TestAFailedTaskComesBackWithBackoffAndItsID(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Service: runner.Service[string]{MaxAttempts: 5}, Breaker: breaker.Settings{Disabled: true}})
		p.vendor.set(always(errDown))
		p.one("a")
		pass(time.Hour)

		calls := p.vendor.seen()
		require.Len(t, calls, 5)
		for i, c := range calls[1:] {
			assert.InEpsilon(t, time.Second<<i, c.at.Sub(calls[i].at), 0.26)
			assert.Equal(t, calls[0].ids, c.ids)
		}
		dead := p.dead()
		require.Len(t, dead, 1)
		assert.Equal(t, runner.DeadLetter{
			ID: dead[0].ID, TaskID: calls[0].ids[0], Service: "shop", Reason: "max_attempts", Message: errDown.Error(), Attempts: 5,
			Deferred: calls[0].at.UTC(), Died: dead[0].Died, Payload: []byte(`"a"`),
		}, dead[0])
		assert.Equal(t, runner.Counts{Accepted: 1, Dead: 1}, p.status().Tasks)
		assert.Equal(t, int64(5), p.status().Failed)
		assert.Equal(t, errDown.Error(), p.status().LastError)
	})
}

func TestARejectedBatchIsHalvedUntilTheCulpritStandsAlone(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Service: runner.Service[string]{BatchSize: 100}})
		p.vendor.set(chokesOn("37", runner.Rejected(errors.New("400: too old"))))
		p.request(items("", 100))
		require.NoError(t, p.Flush(t.Context()))

		sameItems(t, slices.Delete(items("", 100), 37, 38), p.vendor.taken())
		assert.LessOrEqual(t, len(p.vendor.seen()), 15)
		dead := p.dead()
		require.Len(t, dead, 1)
		assert.Equal(t, 1, dead[0].Attempts)
		assert.Equal(t, []string{`"37"`, "rejected", "400: too old"}, []string{string(dead[0].Payload), dead[0].Reason, dead[0].Message})
		assert.Equal(t, breaker.Closed, p.breaker().Status().State)
	})
}

func TestATaskThatFailsEveryBatchIsSplitOff(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Service: runner.Service[string]{BatchSize: 1000}})
		p.vendor.set(chokesOn("poison", errDown))
		p.request(append(items("", 999), "poison"))
		// Other traffic gives the breaker something to probe with.
		for _, item := range items("later", 3000) {
			pass(5 * time.Second)
			p.one(item)
		}
		pass(10 * time.Minute)
		assert.Equal(t, runner.Counts{Accepted: 4000, Delivered: 3999, Dead: 1}, p.status().Tasks)
		assert.JSONEq(t, `"poison"`, string(p.dead()[0].Payload))
	})
}

func TestEachGivesEveryTaskItsOwnFate(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Service: runner.Service[string]{BatchSize: 10}})
		p.vendor.set(func(context.Context, []string) error {
			p.vendor.set(nil)
			return runner.Each([]error{nil, runner.Rejected(errors.New("no such contact")), errDown, nil})
		})
		p.request(items("", 4))
		pass(time.Minute)
		assert.Equal(t, [][]string{items("", 4), {"2"}}, p.vendor.batches())
		assert.Equal(t, runner.Counts{Accepted: 4, Delivered: 3, Dead: 1}, p.status().Tasks)
		assert.Equal(t, "no such contact", p.dead()[0].Message)
	})
}

func TestWhatTheBreakerHears(t *testing.T) {
	t.Parallel()
	bad := runner.Rejected(errDown)
	for name, c := range map[string]struct {
		answer   error
		failures int
	}{
		"plain":                   {errDown, 1},
		"unsure":                  {runner.Unsure(errDown), 1},
		"a first throttle":        {runner.Throttled(errDown, 0), 0},
		"wrapped rejection":       {fmt.Errorf("send: %w", bad), 0},
		"nil answers":             {errors.Join(runner.Failed(nil), runner.Throttled(nil, time.Second)), 0},
		"each, one delivered":     {runner.Each([]error{nil, errDown}), 0},
		"each, all rejected":      {runner.Each([]error{bad, bad}), 0},
		"each, none through":      {runner.Each([]error{bad, errDown}), 1},
		"each, one throttled":     {runner.Each([]error{nil, runner.Throttled(errDown, 0)}), 0},
		"each, failed and unsent": {runner.Each([]error{errDown, runner.Throttled(errDown, 0)}), 1},
		"each, too few":           {runner.Each([]error{nil}), 1},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := start(t, setup{Service: runner.Service[string]{BatchSize: 2}})
				p.vendor.set(always(c.answer))
				p.request(items("", 2))
				require.NoError(t, p.Flush(t.Context()))
				assert.Equal(t, c.failures, p.breaker().Status().Failures)
			})
		})
	}
}

func TestAnUnansweredCallIsRepeatedUnlessThatIsForbidden(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		onUnsure runner.OnUnsure
		opts     []runner.Option
		answer   func(context.Context, []string) error
		dead     int64
	}{
		"by default":     {answer: hang},
		"by the service": {onUnsure: runner.OnUnsureDead, answer: always(runner.Unsure(errDown)), dead: 1},
		"by the task":    {opts: []runner.Option{runner.NoResend()}, answer: hang, dead: 1},
		"never sent": {opts: []runner.Option{runner.NoResend()}, answer: func(ctx context.Context, batch []string) error {
			return runner.Failed(hang(ctx, batch))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := start(t, setup{Service: runner.Service[string]{OnUnsure: c.onUnsure}})
				p.vendor.set(c.answer)
				p.one("click", c.opts...)
				synctest.Wait()
				p.vendor.set(nil)
				pass(time.Minute)
				assert.Equal(t, runner.Counts{Accepted: 1, Delivered: 1 - c.dead, Dead: c.dead}, p.status().Tasks)
				assert.Equal(t, c.dead, p.status().Dead["unsure"])
			})
		})
	}
}

func TestAStatedPauseOpensTheBreakerAndSpendsNoAttempt(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Service: runner.Service[string]{MaxAttempts: 1}})
		p.vendor.set(always(runner.Throttled(errDown, 2*time.Minute)))
		p.one("a")
		synctest.Wait()
		p.vendor.set(nil)
		pass(time.Hour)
		calls := p.vendor.seen()
		require.Len(t, calls, 2)
		assert.Equal(t, 2*time.Minute, calls[1].at.Sub(calls[0].at))
		assert.Equal(t, []string{"a"}, p.vendor.taken())
	})
}

func TestAPanicInSendIsContainedAndLoggedWithItsStack(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		p.vendor.set(func(context.Context, []string) error {
			p.vendor.set(nil)
			panic("boom")
		})
		p.one("a")
		pass(time.Minute)
		assert.Equal(t, []string{"a"}, p.vendor.taken())
		assert.Contains(t, p.logs.String(), "panic=boom")
		assert.Contains(t, p.logs.String(), "answer_test.go")
	})
}

func TestASendThatIgnoresItsContextFreesItsSender(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Service: runner.Service[string]{Concurrency: 1, OnUnsure: runner.OnUnsureDead}})
		p.vendor.set(func(context.Context, []string) error {
			p.vendor.set(nil)
			time.Sleep(20 * time.Second)
			return errDown
		})
		p.request(items("", 2))
		pass(4 * time.Second)
		assert.Equal(t, runner.Counts{Accepted: 2, Delivered: 1, Dead: 1}, p.status().Tasks)
	})
}

func TestCheckMakesADeadLetterWithoutACallOrAProbeResult(t *testing.T) {
	bubble(t, func(t *testing.T) {
		check := func(item string) error {
			if item == "stale" {
				return errors.New("older than 7 days")
			}
			return nil
		}
		p := start(t, setup{Service: runner.Service[string]{BatchSize: 10, Check: check}})
		p.request([]string{"a", "stale", "b"})
		require.NoError(t, p.Flush(t.Context()))
		p.trip()
		p.one("stale")
		pass(time.Minute)
		assert.Equal(t, [][]string{{"a", "b"}}, p.vendor.batches())
		assert.Len(t, p.dead(), 2)
		assert.Equal(t, breaker.HalfOpen, p.breaker().Status().State)
	})
}

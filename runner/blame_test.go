package runner_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/httpstatus"
	"github.com/postlude-dev/postlude/runner"
)

// fromAnyAPI is an HTTP service's answer for a status that is retried.
func fromAnyAPI(code int) error {
	return &httpstatus.Error{Err: runner.Failed(fmt.Errorf("HTTP %d", code)), Code: code, Configurable: true, AnyAPI: true}
}

// failsBad gives an answer to the tasks whose names begin with "bad", and takes the others.
func failsBad(answer error) func(context.Context, []string) error {
	return func(_ context.Context, batch []string) error {
		if strings.HasPrefix(batch[0], "bad") {
			return answer
		}
		return nil
	}
}

func TestRefusedTasksDelayNoOthers(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := drain(t, setup{}, 1, append(items("bad", 40), items("good", 20)...), failsBad(fromAnyAPI(404)))
		pass(100 * time.Millisecond)
		sameItems(t, items("good", 20), p.vendor.taken())
		pass(4 * time.Hour)
		assert.Equal(t, map[string]int64{"max_attempts": 40}, p.status().Dead)
		assert.Zero(t, p.openings())
	})
}

func TestAHundredRefusalsInARowBlameTheSetUp(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := drain(t, setup{Service: runner.Service[string]{MaxAttempts: 2}}, 1, items("", 300), always(fromAnyAPI(404)))
		pass(time.Hour)
		assert.Equal(t, 1, p.openings())
		assert.Equal(t, runner.Counts{Accepted: 300, Queued: 300}, p.status().Tasks)
		assert.Contains(t, p.problem("refusing"), "APP_SHOP_URL")

		p.vendor.set(nil)
		pass(10 * time.Minute)
		sameItems(t, items("", 300), p.vendor.taken())
		assert.Empty(t, p.problem("refusing"))
	})
}

func TestATaskThatAlwaysFailsOpensTheBreakerAtMostOnce(t *testing.T) {
	t.Parallel()
	for _, strategy := range []breaker.Strategy{breaker.Consecutive, breaker.Count, breaker.Rate} {
		for _, every := range []time.Duration{2 * time.Second, time.Minute} {
			t.Run(fmt.Sprint(strategy, " ", every), func(t *testing.T) {
				bubble(t, func(t *testing.T) {
					p := start(t, setup{Service: runner.Service[string]{MaxAttempts: 10}, Breaker: breaker.Settings{Strategy: strategy}})
					p.vendor.set(failsBad(errDown))
					p.one("bad")
					good := items("good", int(15*time.Minute/every))
					for _, item := range good {
						pass(every)
						p.one(item)
					}
					pass(time.Second)
					sameItems(t, good, p.vendor.taken())
					assert.Equal(t, map[string]int64{"max_attempts": 1}, p.status().Dead)
					assert.LessOrEqual(t, p.openings(), 1)
				})
			})
		}
	}
}

func TestProbesFindAGoodTaskBehindManyBadOnes(t *testing.T) {
	bubble(t, func(t *testing.T) {
		// The bad tasks fill more bundles than a process reads at once.
		p := drain(t, setup{}, 1, items("bad"+noise(4000), 200), failsBad(errDown))
		pass(time.Second)
		p.one("good")
		pass(30 * time.Minute)
		assert.Equal(t, []string{"good"}, p.vendor.taken())
	})
}

func TestAnotherBreakersRefusalMakesTheTaskWaitForIt(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Service: runner.Service[string]{MaxAttempts: 1}})
		inner, err := p.breakers.Get("token")
		require.NoError(t, err)
		require.Error(t, inner.Do(t.Context(), func(context.Context) error { return breaker.Pause(errDown, time.Minute) }))
		p.vendor.set(func(ctx context.Context, _ []string) error {
			return inner.Do(ctx, func(context.Context) error { return nil })
		})
		p.request(items("", 5))
		pass(59 * time.Second)
		assert.Len(t, p.vendor.seen(), 5)
		assert.Zero(t, p.breaker().Status().Failures)
		pass(time.Minute)
		sameItems(t, items("", 5), p.vendor.taken())
	})
}

func TestHowAStatusIsJudged(t *testing.T) {
	t.Parallel()
	bare := func(code int) error { return fmt.Errorf("send: %w", &breaker.StatusError{Code: code}) }
	for name, c := range map[string]struct {
		answer   error
		listed   []int
		failures int
		dead     string
	}{
		"400":                   {answer: bare(400), dead: "rejected"},
		"401":                   {answer: bare(401), failures: 1, dead: "max_attempts"},
		"404":                   {answer: bare(404), failures: 1, dead: "max_attempts"},
		"429":                   {answer: bare(429)},
		"500":                   {answer: bare(500), failures: 1, dead: "max_attempts"},
		"504":                   {answer: bare(504), failures: 1, dead: "unsure"},
		"400, with a verdict":   {answer: runner.Failed(bare(400)), failures: 1, dead: "max_attempts"},
		"400, listed":           {answer: bare(400), listed: []int{400}, failures: 1, dead: "rejected"},
		"500, not listed":       {answer: bare(500), listed: []int{503}, dead: "max_attempts"},
		"any API's 422":         {answer: fromAnyAPI(422), dead: "max_attempts"},
		"any API's 408":         {answer: fromAnyAPI(408), failures: 1, dead: "max_attempts"},
		"any API's 404, listed": {answer: fromAnyAPI(404), listed: []int{404}, failures: 1, dead: "max_attempts"},
		"any API's 500, not":    {answer: fromAnyAPI(500), listed: []int{404}, dead: "max_attempts"},
		"a vendor's 500":        {answer: runner.Failed(&httpstatus.Error{Err: errors.New("HTTP 500"), Code: 500}), listed: []int{404}, failures: 1, dead: "max_attempts"},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := start(t, setup{
					Service: runner.Service[string]{MaxAttempts: 1, OnUnsure: runner.OnUnsureDead}, Breaker: breaker.Settings{FailureStatusCodes: c.listed},
				})
				p.vendor.set(always(c.answer))
				p.one("a")
				require.NoError(t, p.Flush(t.Context()))
				assert.Equal(t, c.failures, p.breaker().Status().Failures)
				var dead string
				for _, letter := range p.dead() {
					dead += letter.Reason
				}
				assert.Equal(t, c.dead, dead)
			})
		})
	}
}

func TestRefusingIsReportedOnlyIfMostTasksAreRefused(t *testing.T) {
	t.Parallel()
	wrongURL := runner.Failed(&httpstatus.Error{Err: errors.New("HTTP 404"), Code: 404})
	for name, c := range map[string]struct {
		answer    error
		good, bad int
		want      bool
	}{
		"one, again and again": {fromAnyAPI(422), 0, 1, false},
		"a few":                {fromAnyAPI(422), 30, 10, false},
		"most":                 {fromAnyAPI(422), 3, 10, true},
		"a vendor's wrong URL": {wrongURL, 0, 1, true},
		"an outage":            {fromAnyAPI(500), 0, 10, false},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := drain(t, setup{}, 1, append(items("good", c.good), items("bad", c.bad)...), failsBad(c.answer))
				pass(5 * time.Minute)
				assert.Equal(t, c.want, p.problem("refusing") != "")
			})
		})
	}
}

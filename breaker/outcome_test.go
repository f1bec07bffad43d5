package breaker_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
)

// outcomeOf tells how a breaker with s counts what end does to one permit.
func outcomeOf(t *testing.T, s breaker.Settings, end func(*breaker.Breaker)) breaker.Outcome {
	t.Helper()
	b := local(t, s)
	repeat(t, b, 1, breaker.Mark(errDown, breaker.Failure))
	end(b)
	return []breaker.Outcome{breaker.Success, breaker.Neutral, breaker.Failure}[b.Status().Failures]
}

func TestWhatCounts(t *testing.T) {
	status := func(code int) error { return fmt.Errorf("get: %w", &breaker.StatusError{Code: code}) }
	listed := breaker.Settings{FailureStatusCodes: []int{401, 503}}
	errTeapot := errors.New("teapot")
	classified := breaker.Settings{FailureStatusCodes: []int{503}, Classify: func(err error) breaker.Outcome {
		if s, ok := errors.AsType[*breaker.StatusError](err); ok && s.Code == 503 || errors.Is(err, errTeapot) {
			return breaker.Success
		}
		return 0
	}}
	for name, c := range map[string]struct {
		settings breaker.Settings
		err      error
		want     breaker.Outcome
	}{
		"500":                    {err: status(500), want: breaker.Failure},
		"429":                    {err: status(429), want: breaker.Failure},
		"400":                    {err: status(400), want: breaker.Success},
		"404 with Retry-After":   {err: &breaker.StatusError{Code: 404, RetryAfter: time.Minute}, want: breaker.Success},
		"timeout":                {err: context.DeadlineExceeded, want: breaker.Failure},
		"unclassified":           {err: errDown, want: breaker.Failure},
		"another's open error":   {err: &breaker.OpenError{Name: "other"}, want: breaker.Neutral},
		"cancelled":              {err: fmt.Errorf("get: %w", context.Canceled), want: breaker.Neutral},
		"listed status":          {listed, status(401), breaker.Failure},
		"unlisted 5xx":           {listed, status(500), breaker.Success},
		"classifier over a list": {classified, status(503), breaker.Success},
		"classifier undecided":   {classified, errDown, breaker.Failure},
		"mark over a classifier": {classified, breaker.Mark(errTeapot, breaker.Failure), breaker.Failure},
		"mark over a status":     {err: breaker.Mark(status(400), breaker.Failure), want: breaker.Failure},
		"outermost mark":         {err: breaker.Mark(breaker.Pause(errDown, time.Hour), breaker.Neutral), want: breaker.Neutral},
		"undecided mark":         {err: breaker.Mark(status(400), 0), want: breaker.Success},
	} {
		t.Run(name, func(t *testing.T) {
			assert.Equal(t, c.want, outcomeOf(t, c.settings, func(b *breaker.Breaker) { repeat(t, b, 1, c.err) }))
		})
	}
}

func TestMarksLeaveTheErrorAsItWas(t *testing.T) {
	err := breaker.Mark(breaker.Pause(errDown, time.Second), breaker.Success)
	require.ErrorIs(t, err, errDown)
	require.EqualError(t, err, errDown.Error())
	require.NoError(t, breaker.Mark(nil, breaker.Failure))
	require.NoError(t, breaker.Pause(nil, time.Second))
}

func TestAMarkCountsAfterTheContextIsCancelled(t *testing.T) {
	assert.Equal(t, breaker.Failure, outcomeOf(t, breaker.Settings{}, func(b *breaker.Breaker) {
		ctx, cancel := context.WithCancel(t.Context())
		permit, err := b.Allow(ctx)
		require.NoError(t, err)
		cancel()
		permit.Done(breaker.Mark(ctx.Err(), breaker.Failure))
	}))
}

func TestOurCancellationsAreNeutralButAHungServiceFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := local(t, breaker.Settings{})
		hang := func(ctx context.Context) error {
			<-ctx.Done()
			return ctx.Err()
		}
		repeat(t, b, 2, errDown)

		shutdown, cancel := context.WithCancel(t.Context())
		spent, release := context.WithTimeout(t.Context(), 0)
		defer release()
		for range 100 {
			go func() { assert.ErrorIs(t, b.Do(shutdown, hang), context.Canceled) }()
			require.ErrorIs(t, b.Do(spent, hang), context.DeadlineExceeded)
		}
		synctest.Wait()
		cancel()
		synctest.Wait()
		assert.Equal(t, 2, b.Status().Failures)

		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		require.ErrorIs(t, b.Do(ctx, hang), context.DeadlineExceeded)
		requireState(t, breaker.Open, b)
	})
}

func TestASlowSuccessIsAFailureUnderEveryStrategy(t *testing.T) {
	for _, strategy := range []breaker.Strategy{breaker.Consecutive, breaker.Count, breaker.Rate} {
		synctest.Test(t, func(t *testing.T) {
			b := local(t, breaker.Settings{Strategy: strategy, SlowCall: time.Second, MinRequests: 3, FailureRate: 70})
			take := func(d time.Duration) {
				require.NoError(t, b.Do(t.Context(), func(context.Context) error { time.Sleep(d); return nil }))
			}
			take(time.Second)
			assert.Zero(t, b.Status().Failures)
			for range 3 {
				take(time.Second + time.Millisecond)
			}
			requireState(t, breaker.Open, b)
		})
	}
}

func TestRestartLeavesAWaitOutOfTheSlowCallTimer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		assert.Equal(t, breaker.Success, outcomeOf(t, breaker.Settings{SlowCall: time.Second}, func(b *breaker.Breaker) {
			permit := allow(t, b)
			pass(time.Minute)
			permit.Restart().Done(nil)
		}))
	})
}

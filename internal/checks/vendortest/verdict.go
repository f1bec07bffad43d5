package vendortest

import (
	"context"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner"
)

// Verdict is what the runner makes of an answer from Send.
type Verdict string

// The verdicts.
const (
	Delivered Verdict = "delivered"
	Failed    Verdict = "failed"
	Unsure    Verdict = "unsure"
	Throttled Verdict = "throttled"
	Rejected  Verdict = "rejected"
)

// VerdictOf gives a runner the answer for one task and reads the verdict from
// that task's fate. pause is how long the answer opened the breaker for.
func VerdictOf(t *testing.T, answer error) (verdict Verdict, pause time.Duration) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		const service = "verdict"
		quiet := slog.New(slog.DiscardHandler)
		breakers, err := breaker.NewRegistry(breaker.Config{Logger: quiet})
		require.NoError(t, err)
		defer breakers.Close()
		r, err := runner.New(runner.Config{Breakers: breakers, Logger: quiet, LeaveBacklog: true})
		require.NoError(t, err)
		defer r.Shutdown(t.Context()) //nolint:errcheck // it counts the task if that is left waiting

		// With one attempt and no resending, each verdict has a fate of its own.
		lane, err := runner.Register(r, runner.Service[int]{
			Name: service, MaxAttempts: 1, OnUnsure: runner.OnUnsureDead,
			Send: func(context.Context, []int) error { return answer },
		})
		require.NoError(t, err)
		require.NoError(t, lane.Defer(t.Context(), 0))
		require.NoError(t, r.Flush(t.Context()))
		status, err := r.Status(t.Context())
		require.NoError(t, err)
		b, err := breakers.Get(service)
		require.NoError(t, err)

		pause = b.Status().OpensFor
		switch s := status.Services[service]; {
		case s.Tasks.Delivered == 1:
			verdict = Delivered
		case s.Tasks.Queued == 1:
			verdict = Throttled
		case s.Dead["max_attempts"] == 1:
			verdict = Failed
		case s.Dead["unsure"] == 1:
			verdict = Unsure
		case s.Dead["rejected"] == 1:
			verdict = Rejected
		default:
			require.Failf(t, "the task has no known fate", "%+v", s)
		}
	})
	return verdict, pause
}

package operate

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/journal"
	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner"
)

func inMemory(t *testing.T) Fleet {
	t.Helper()
	log := slog.New(slog.DiscardHandler)
	breakers, err := breaker.NewRegistry(breaker.Config{Logger: log})
	require.NoError(t, err)
	r, err := runner.New(runner.Config{Breakers: breakers, Logger: log})
	require.NoError(t, err)
	t.Cleanup(func() {
		_ = r.Shutdown(context.Background()) // It reports the dead letters in memory as lost.
		assert.NoError(t, breakers.Close())
	})
	return Fleet{Runner: r, Breakers: breakers, Log: log}
}

func TestADeadLetterIsAProblemWhileItIsRecent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := inMemory(t)
		lane, err := runner.Register(f.Runner, runner.Service[string]{
			Name: "mail", Send: func(context.Context, []string) error { return runner.Rejected(errors.New("no")) },
		})
		require.NoError(t, err)
		require.NoError(t, lane.Defer(t.Context(), "a"))
		problemsAfter := func(d time.Duration) []runner.Problem {
			time.Sleep(d)
			status, err := f.Runner.Status(t.Context())
			require.NoError(t, err)
			problems, err := f.deadLetterProblems(t.Context(), status.Services, 2*time.Minute)
			require.NoError(t, err)
			return problems
		}
		recent := problemsAfter(time.Minute)
		require.Len(t, recent, 1)
		assert.Equal(t, problem.DeadLetters, recent[0].Code)
		assert.Empty(t, problemsAfter(2*time.Minute))
	})
}

func TestAStoredChangeOpens(t *testing.T) {
	t.Parallel()
	const stored = `{"at":"2026-12-21T10:00:00Z","service":"meta","action":"purge","count":3,"who":"ann","why":"test orders"}`
	f := inMemory(t)
	require.NoError(t, journal.Of(f.Runner).AppendHistory(t.Context(), "changes", []byte(stored), time.Hour))
	got, err := f.Changes(t.Context())
	require.NoError(t, err)
	assert.Equal(t, []Change{{time.Date(2026, 12, 21, 10, 0, 0, 0, time.UTC), "meta", "purge", 3, "ann", "test orders"}}, got)
}

func TestAReasonLosesTheShoppersIdentifiers(t *testing.T) {
	t.Parallel()
	who := runner.Shopper{Emails: []string{"eleni@παράδειγμα.ελ"}, Phones: []string{"+30 694 123 4567"}, UserIDs: []string{"8", " "}}
	for why, want := range map[string]string{
		"ELENI@παράδειγμα.ελ asked":        "[shopper] asked",
		"called from 6941234567 on Monday": "called from [shopper] on Monday",
		"phone (0030) 694-123-4567.":       "phone [shopper].",
		"request 88, user 8 8, user_8_old": "request 88, user [shopper] [shopper], user_[shopper]_old",
	} {
		assert.Equal(t, want, withoutIdentifiers(why, who))
	}
}

package runner_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/internal/backend"
)

func TestDeadLettersCanBePagedRetriedAndPurged(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Config: runner.Config{Queue: newDisk()}, Service: runner.Service[string]{MaxAge: time.Hour}})
		p.vendor.set(always(runner.Rejected(errDown)))
		for _, item := range items("", 500) {
			p.one(item, runner.ID(item))
			pass(50 * time.Millisecond)
		}
		first, err := p.DeadLetters(t.Context(), "shop", "", 2)
		require.NoError(t, err)
		second, err := p.DeadLetters(t.Context(), "shop", first[1].ID, 1)
		require.NoError(t, err)
		assert.Equal(t, []string{"499", "498", "497"}, []string{first[0].TaskID, first[1].TaskID, second[0].TaskID})

		n, err := p.RetryAllDead(t.Context(), "shop")
		require.NoError(t, err)
		assert.Equal(t, 500, n, "those that die again are not retried twice")
		pass(2 * time.Hour)

		p.vendor.set(nil)
		dead := p.dead()
		n, err = p.RetryDead(t.Context(), "shop", dead[0].ID, dead[1].ID[:20], "no such letter")
		require.NoError(t, err)
		assert.Equal(t, 1, n)
		pass(time.Second)
		calls := p.vendor.seen()
		assert.Equal(t, []string{dead[0].TaskID}, calls[len(calls)-1].ids, "with its id, and a new age")

		n, err = p.PurgeDead(t.Context(), "shop")
		require.NoError(t, err)
		assert.Zero(t, n, "none was named")
		n, err = p.PurgeAllDead(t.Context(), "shop")
		require.NoError(t, err)
		assert.Equal(t, 499, n)
		assert.Equal(t, runner.Counts{Accepted: 500, Delivered: 1, Dropped: 499}, p.status().Tasks)
	})
}

func TestExpiredDeadLettersAreCountedAsDropped(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		_, err := queue.AddLetters(t.Context(), "shop", []backend.Letter{{ID: backend.LetterID(time.Now().Add(time.Minute))}})
		require.NoError(t, err)
		p := start(t, setup{Config: runner.Config{Queue: queue}})
		pass(3 * time.Minute)
		assert.Equal(t, map[string]int64{"dead_expired": 1}, p.status().Dropped)
	})
}

func TestFiftyThousandBadTasksEachEndOnce(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Service: runner.Service[string]{BatchSize: 1000}})
		p.vendor.set(func(_ context.Context, batch []string) error {
			return runner.Each(slices.Repeat([]error{runner.Rejected(errDown)}, len(batch)))
		})
		for range 50 {
			p.request(items("", 1000))
			pass(time.Second)
		}
		pass(time.Hour)
		assert.Len(t, slices.Concat(p.vendor.batches()...), 50_000)
		assert.Equal(t, runner.Counts{Accepted: 50_000, Dead: 50_000}, p.status().Tasks)
	})
}

func TestTheHookLearnsEachOutcomeAndCannotHoldUpOrCrashTasks(t *testing.T) {
	bubble(t, func(t *testing.T) {
		var got []runner.Outcome
		p := start(t, setup{Service: runner.Service[string]{Concurrency: 1}, Config: runner.Config{OnOutcome: func(o runner.Outcome) {
			got = append(got, o)
			time.Sleep(time.Second)
			panic("hook")
		}}})
		p.vendor.set(chokesOn("bad", runner.Rejected(errDown)))
		began := time.Now()
		ctx, end := p.Begin(t.Context())
		require.NoError(t, p.Defer(ctx, "warm", func(context.Context) error { return nil }))
		runner.Discard(ctx)
		end()
		p.one("good", runner.ID("1"))
		p.one("bad", runner.ID("2"))
		require.NoError(t, p.Flush(t.Context()))
		assert.Equal(t, began, time.Now())
		require.NoError(t, p.stop(time.Minute))
		assert.Equal(t, []runner.Outcome{
			{Service: runner.Functions, ID: "warm", Fate: runner.FateDropped, Reason: "discarded"},
			{Service: "shop", ID: "1", Fate: runner.FateDelivered},
			{Service: "shop", ID: "2", Fate: runner.FateDead, Reason: "rejected"},
		}, got)
	})
}

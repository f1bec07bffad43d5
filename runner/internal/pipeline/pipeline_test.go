package pipeline_test

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/memqueue"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/pipeline"
	"github.com/postlude-dev/postlude/runner/internal/stats"
)

// fixture is a process with one service, "shop", whose calls take a second and succeed.
type fixture struct {
	*pipeline.Process
	queue, file *memqueue.Queue
	service     *model.Service
	// during, if set, runs in each call.
	during func(context.Context)

	mu       sync.Mutex
	outcomes []string
}

func newFixture() *fixture {
	return &fixture{queue: memqueue.New(1 << 20), file: memqueue.New(1 << 20)}
}

func (f *fixture) run(t *testing.T, test func(*testing.T)) {
	t.Helper()
	log := slog.New(slog.DiscardHandler)
	breakers, err := breaker.NewRegistry(breaker.Config{Logger: log})
	require.NoError(t, err)
	defer breakers.Close()
	f.Process = pipeline.Start(pipeline.Config{
		Queues: []backend.Queue{f.queue, f.file}, Budget: 10 * time.Second, History: time.Hour, Logger: log,
		MaxAge: func(string) time.Duration { return time.Hour }, OnOutcome: f.ended,
	})
	f.service = &model.Service{Name: "shop", BatchSize: 1, Concurrency: 1, Budget: 10 * time.Second, Timeout: 3 * time.Second, MaxAge: time.Hour, MaxAttempts: 3}
	d := pipeline.Definition{Service: f.service, Decode: func([]*model.Task) (func(context.Context) error, []*model.Cause) { return f.send, nil }}
	d.Breaker, err = breakers.Get("shop")
	require.NoError(t, err)
	_, err = f.Add(d)
	require.NoError(t, err)
	test(t)
	require.NoError(t, f.Stop(t.Context()))
}

func (f *fixture) send(ctx context.Context) error {
	if time.Sleep(time.Second); f.during != nil {
		f.during(ctx)
	}
	return nil
}

func (f *fixture) ended(o stats.Outcome) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.outcomes = append(f.outcomes, fmt.Sprint(o.ID, " ", o.Fate, " ", o.Reason))
}

func (f *fixture) task(id string) *model.Task {
	return &model.Task{Task: bundle.Task{ID: id, Flags: bundle.Named}, Service: f.service}
}

func (f *fixture) after(d time.Duration) []string {
	time.Sleep(d)
	synctest.Wait()
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.outcomes
}

func bubble(t *testing.T, test func(*testing.T, *fixture)) {
	t.Helper()
	t.Parallel()
	synctest.Test(t, func(t *testing.T) { test(t, newFixture()) })
}

func TestATaskWaitsForItsBatchOrElseItsScope(t *testing.T) {
	bubble(t, func(t *testing.T, f *fixture) {
		f.run(t, func(t *testing.T) {
			scope := &pipeline.Scope{Process: f.Process}
			ctx, batch := reqctx.NewDurableBatch(t.Context())
			durable := f.task("durable")
			durable.Flags |= bundle.Durable
			require.NoError(t, f.Submit(ctx, scope, durable))
			require.NoError(t, f.Submit(ctx, scope, f.task("plain")))
			assert.Empty(t, f.after(time.Minute))

			assert.Equal(t, reqctx.Results{{Service: "shop", ID: "durable"}}, batch.Commit())
			assert.Equal(t, []string{"durable delivered "}, f.after(time.Minute))
			scope.End()
			assert.Equal(t, []string{"durable delivered ", "plain delivered "}, f.after(time.Minute))
		})
	})
}

func TestABatchStoresOnlyTheTasksThatItsCallerKeeps(t *testing.T) {
	bubble(t, func(t *testing.T, f *fixture) {
		f.run(t, func(t *testing.T) {
			ctx, batch := reqctx.NewBatch(t.Context())
			for _, id := range []string{"kept", "removed"} {
				require.NoError(t, f.Submit(ctx, nil, f.task(id)))
			}
			batch.Filter(1, func(string) bool { return false })
			require.NoError(t, batch.Commit().Err())
			require.NoError(t, f.Submit(ctx, nil, f.task("after the commit")))
			assert.ElementsMatch(t, []string{"kept delivered ", "after the commit delivered "}, f.after(time.Minute))
		})
	})
}

func TestAPurgedTaskEndsAsAnyOther(t *testing.T) {
	bubble(t, func(t *testing.T, f *fixture) {
		f.run(t, func(t *testing.T) {
			task := f.task("reminder")
			task.Due = time.Now().Add(time.Hour)
			require.NoError(t, f.Submit(t.Context(), nil, task))
			f.after(time.Second)
			n, err := f.Purge(t.Context(), "shop")
			require.NoError(t, err)
			assert.Equal(t, 1, n)
			assert.Equal(t, []string{"reminder dropped queue_purged"}, f.after(0))
			records, err := f.Find(t.Context(), "reminder")
			require.NoError(t, err)
			require.Len(t, records, 1)
			assert.Equal(t, model.ReasonQueuePurged, records[0].Reason)
		})
	})
}

func TestAStopEndsAlthoughEveryCallDefersAnother(t *testing.T) {
	bubble(t, func(t *testing.T, f *fixture) {
		var lastCall context.Context
		f.during = func(ctx context.Context) {
			lastCall = ctx
			assert.NoError(t, f.Submit(ctx, nil, f.task("next")))
		}
		f.run(t, func(t *testing.T) {
			require.NoError(t, f.Submit(t.Context(), nil, f.task("first")))
			time.Sleep(2500 * time.Millisecond)
		})
		assert.Len(t, f.after(0), 3)
		accounts, err := f.queue.Accounts(t.Context())
		require.NoError(t, err)
		assert.Equal(t, int64(1), accounts["shop"].Tasks)
		assert.ErrorIs(t, f.Submit(lastCall, nil, f.task("too late")), model.ErrClosed)
	})
}

func TestAVersion1HandoverIsTakenOverAndThenDeleted(t *testing.T) {
	note, err := os.ReadFile("testdata/handover-v1")
	require.NoError(t, err)
	bubble(t, func(t *testing.T, f *fixture) {
		_, err := f.file.Announce(t.Context(), "earlier", note, time.Hour)
		require.NoError(t, err)
		_, err = f.queue.Claim(t.Context(), "shop", []backend.Claim{{Key: model.Digest("order"), Owner: "1", At: time.Now().UnixMilli(), TTL: time.Hour}})
		require.NoError(t, err)
		f.run(t, func(t *testing.T) {
			f.after(0)
			cart, order := f.task("cart"), f.task("order")
			cart.Keys, cart.Flags = model.Digest("cart"), bundle.Replaceable
			order.Extra = &bundle.Extra{UniqueKey: model.Digest("order"), UniqueFor: 60_000}
			require.NoError(t, f.Submit(t.Context(), nil, cart))
			require.NoError(t, f.Submit(t.Context(), nil, order))
			assert.Equal(t, []string{"cart dropped superseded", "order delivered "}, f.after(time.Minute))
			notes, err := f.file.Announce(t.Context(), "", nil, 0)
			require.NoError(t, err)
			assert.Empty(t, notes)
		})
	})
}

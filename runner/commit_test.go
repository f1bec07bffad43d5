package runner_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner"
)

// twoServices is a process whose second service, "full", can have its queue filled.
type twoServices struct {
	*process
	queue *disk
	full  *runner.Lane[string]
}

func startTwo(t *testing.T) twoServices {
	t.Helper()
	queue := newDisk()
	p := start(t, setup{Config: runner.Config{Queue: queue}})
	full, err := runner.Register(p.Runner, runner.Service[string]{Name: "full", Send: always(nil)})
	require.NoError(t, err)
	return twoServices{p, queue, full}
}

// post commits an item to both services.
func (p twoServices) post(item string, prepare func(*reqctx.Batch), opts ...runner.Option) reqctx.Results {
	ctx, batch := reqctx.NewBatch(p.t.Context())
	defer batch.Discard()
	if prepare != nil {
		prepare(batch)
	}
	assert.NoError(p.t, p.lane.Defer(ctx, item, opts...))
	assert.NoError(p.t, p.full.Defer(ctx, item, opts...))
	return batch.Commit()
}

func TestARepeatAfterARefusalIsSentOnceAndSupersedesNothing(t *testing.T) {
	for name, newer := range map[string][]string{"alone": nil, "after a newer task": {"newer"}} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := startTwo(t)
				opts := []runner.Option{runner.ID("reminder-1"), runner.Key("cart"), runner.After(time.Minute)}
				p.queue.setFull("full", true)
				for range 2 {
					results := p.post("reminder", nil, opts...)
					require.NoError(t, results[0].Err)
					require.ErrorIs(t, results[1].Err, runner.ErrUnavailable)
					pass(time.Second)
				}
				want := []string{"reminder"}
				if newer != nil {
					p.request(newer, runner.Key("cart"), runner.After(time.Minute))
					want = newer
					pass(time.Second)
				}
				p.queue.setFull("full", false)
				require.NoError(t, p.post("reminder", nil, opts...).Err())
				pass(time.Hour)
				assert.Equal(t, want, p.vendor.taken())
				assert.Equal(t, int64(1), p.statusOf("full").Tasks.Delivered)
			})
		})
	}
}

func TestABatchThatIsGivenUpLeavesNoTrace(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Config: runner.Config{Queue: newDisk()}})
		ctx, _ := reqctx.NewDurableBatch(t.Context()) // as after a panic that skips Discard too
		require.NoError(t, p.lane.Defer(ctx, "never committed", runner.Durable()))
		flushing, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		require.NoError(t, p.Flush(flushing))
		assert.Zero(t, p.status().Tasks)
	})
}

func TestABatchWithAKeyIsStoredOnce(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := startTwo(t)
		once := func(b *reqctx.Batch) { b.Once("post-1") }
		p.queue.setFull("shop", true)
		p.queue.setFull("full", true)
		require.ErrorIs(t, p.post("view", once).Err(), runner.ErrUnavailable)

		p.queue.setFull("shop", false)
		p.queue.setFull("full", false)
		var wg sync.WaitGroup
		for range 5 {
			wg.Go(func() { assert.NoError(t, p.post("view", once).Err()) })
		}
		wg.Wait()
		pass(23 * time.Minute)
		require.NoError(t, p.post("view", once).Err())
		require.NoError(t, p.post("next view", func(b *reqctx.Batch) { b.Once("post-2") }).Err())
		pass(time.Minute)
		assert.Equal(t, []string{"view", "next view"}, p.vendor.taken())
	})
}

func TestAResumableBatchCountsOnlyWhatItStores(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := startTwo(t)
		p.queue.setFull("full", true)
		require.Error(t, p.post("row", (*reqctx.Batch).Resumable).Err())
		pass(time.Minute)
		assert.Equal(t, runner.Counts{Accepted: 1, Delivered: 1}, p.status().Tasks)
		assert.Zero(t, p.statusOf("full").Tasks)
	})
}

func TestABackdatedTaskIsAsOldAsItsCallerSays(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p, written := startTwo(t), time.Now()
		pass(time.Second)
		require.NoError(t, p.lane.Cancel(t.Context(), "cart"))
		pass(time.Second)
		require.NoError(t, p.post("reminder", func(b *reqctx.Batch) { b.Backdate(written) }, runner.Key("cart")).Err())
		pass(time.Minute)
		assert.Equal(t, map[string]int64{"cancelled": 1}, p.status().Dropped)
	})
}

func TestARepeatedBatchDoesNotCancelItsOwnTask(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Config: runner.Config{Queue: newDisk()}})
		p.one("old reminder", runner.Key("cart"), runner.After(time.Minute))
		for range 2 {
			ctx, batch := reqctx.NewBatch(t.Context())
			batch.Once("post-1")
			require.NoError(t, p.lane.Cancel(ctx, "cart"))
			require.NoError(t, p.lane.Defer(ctx, "new reminder", runner.Key("cart"), runner.After(time.Minute)))
			require.NoError(t, batch.Commit().Err())
			pass(time.Second)
		}
		pass(time.Hour)
		assert.Equal(t, []string{"new reminder"}, p.vendor.taken())
	})
}

func TestARepeatAfterARefusalDoesNotCancelItsOwnTask(t *testing.T) {
	for name, c := range map[string]struct {
		cancelFirst bool
		want        []string
	}{"cancel, then defer": {true, []string{"new reminder"}}, "defer, then cancel": {}} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := startTwo(t)
				p.one("old reminder", runner.Key("cart"), runner.After(time.Minute))
				for _, full := range []bool{true, true, false} {
					p.queue.setFull("full", full)
					ctx, batch := reqctx.NewBatch(t.Context())
					batch.Once("post-1")
					if c.cancelFirst {
						require.NoError(t, p.lane.Cancel(ctx, "cart"))
					}
					require.NoError(t, p.lane.Defer(ctx, "new reminder", runner.ID("reminder-2"), runner.Key("cart"), runner.After(time.Minute)))
					if !c.cancelFirst {
						require.NoError(t, p.lane.Cancel(ctx, "cart"))
					}
					require.NoError(t, p.full.Defer(ctx, "view"))
					require.Equal(t, full, batch.Commit().Err() != nil)
					pass(time.Second)
				}
				pass(time.Hour)
				assert.Equal(t, c.want, p.vendor.taken())
			})
		})
	}
}

func TestARepeatAfterARefusalDoesNotSupersedeItsOwnTask(t *testing.T) {
	for name, earlier := range map[string][]runner.Option{
		"a purchase that is unique": {runner.Supersedes("cart"), runner.Unique("order-1", time.Hour)},
		"a purchase with an id":     {runner.Supersedes("cart"), runner.ID("order-1")},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := startTwo(t)
				p.trip()
				for _, full := range []bool{true, true, false} {
					p.queue.setFull("full", full)
					ctx, batch := reqctx.NewBatch(t.Context())
					require.NoError(t, p.lane.Defer(ctx, "purchase", earlier...))
					require.NoError(t, p.lane.Defer(ctx, "next cart", runner.ID("cart-2"), runner.Key("cart")))
					require.NoError(t, p.full.Defer(ctx, "view"))
					require.Equal(t, full, batch.Commit().Err() != nil)
					pass(time.Second)
				}
				pass(time.Hour)
				assert.ElementsMatch(t, []string{"purchase", "next cart"}, p.vendor.taken())
			})
		})
	}
}

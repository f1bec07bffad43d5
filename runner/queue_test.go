package runner_test

import (
	"context"
	"encoding/binary"
	"hash/crc32"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/memqueue"
)

func TestQueueModeOnlyEnqueuesAndAWorkerSendsInFullBatches(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		web := start(t, setup{Config: runner.Config{Queue: queue, Mode: runner.ModeQueue}})
		for i, item := range items("", 200) {
			web.one(item, runner.ID("id"+item))
			pass(time.Duration(i%3) * 20 * time.Millisecond)
		}
		require.NoError(t, web.stop(time.Second))
		assert.Empty(t, web.vendor.seen())

		worker := start(t, setup{Config: runner.Config{Queue: queue}, Service: runner.Service[string]{BatchSize: 100, Concurrency: 1}, Vendor: &vendor{answer: takes(time.Second)}})
		pass(time.Minute)
		sameItems(t, items("", 200), worker.vendor.taken())
		assert.LessOrEqual(t, len(worker.vendor.seen()), 8, "small bundles merge")
		for _, c := range worker.vendor.seen() {
			assert.Equal(t, "id"+c.batch[0], c.ids[0])
		}
		assert.Equal(t, runner.Counts{Accepted: 200, Delivered: 200}, worker.status().Tasks)
	})
}

func TestDurableIsQueuedBeforeDeferReturnsOrFails(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		p := start(t, setup{Config: runner.Config{Queue: queue, Mode: runner.ModeQueue}})
		ctx, end := p.Begin(t.Context())
		defer end()
		gone, cancel := context.WithCancel(ctx)
		cancel()
		require.NoError(t, p.lane.Defer(gone, "purchase", runner.Durable()), "the shopper may have left")
		runner.Discard(ctx)
		assert.Equal(t, int64(1), account(t, queue).Tasks)

		queue.setDown(true)
		require.ErrorIs(t, p.lane.Defer(ctx, "purchase", runner.Durable()), runner.ErrUnavailable)
		require.ErrorIs(t, start(t, setup{}).lane.Defer(ctx, "in memory", runner.Durable()), runner.ErrUnavailable)
	})
}

func TestCommitsThatArriveTogetherShareAWrite(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		p := start(t, setup{Config: runner.Config{Queue: queue, Mode: runner.ModeQueue}})
		var wg sync.WaitGroup
		for _, item := range items("", 100) {
			wg.Go(func() { assert.NoError(t, p.commit(item)) })
		}
		wg.Wait()
		assert.Equal(t, int64(100), account(t, queue).Tasks)
		assert.LessOrEqual(t, queue.putCount(), 2)
	})
}

func TestTheSpillTakesWhatTheQueueCannotAndHandsItOn(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue, spill := newDisk(), newDisk()
		p := start(t, setup{Config: runner.Config{Queue: queue, Spill: spill}})
		p.vendor.set(always(runner.Rejected(errDown)))
		queue.setDown(true)
		p.one("bad")
		pass(time.Second)
		require.NoError(t, p.breaker().ForceOpen(t.Context(), "test", ""))
		p.request(items("", 10))
		p.one("purchase", runner.Durable())
		pass(time.Minute)

		s, err := p.Status(t.Context())
		require.NoError(t, err)
		assert.Equal(t, runner.QueueStatus{Kind: "disk", Degraded: true}, s.Queue)
		assert.Equal(t, runner.Counts{Accepted: 12, Queued: 11, Dead: 1}, s.Services["shop"].Tasks)
		assert.Equal(t, int64(11), account(t, spill).Tasks)

		queue.setDown(false)
		pass(time.Minute)
		a := account(t, queue)
		assert.Equal(t, []int64{12, 11, 1}, []int64{a.Counts["accepted"], a.Tasks, a.Letters})
		assert.Zero(t, account(t, spill).Tasks+account(t, spill).Letters)
		assert.Equal(t, 1, p.logs.count("queue is unavailable"))
		assert.Equal(t, 1, p.logs.count("problem is over"))
	})
}

func TestWhatWasSpiltIsSentWhileTheQueueIsUnavailable(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		p := start(t, setup{Config: runner.Config{Queue: queue, Spill: newDisk()}})
		queue.setDown(true)
		p.one("purchase", runner.Durable())
		pass(time.Second)
		assert.Equal(t, []string{"purchase"}, p.vendor.taken())
	})
}

func TestABundleIsNotAcknowledgedUntilItsRestIsStored(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		p := start(t, setup{Config: runner.Config{Queue: queue}})
		p.trip()
		p.request(items("", 3))
		pass(time.Second)
		queue.setDown(true)
		p.vendor.set(chokesOn("1", errDown))
		pass(time.Minute)
		assert.Equal(t, []string{"0", "2"}, p.vendor.taken())
		assert.Equal(t, int64(3), account(t, queue).Tasks, "memory is no place for what was on disk")
		require.NoError(t, p.stop(5*time.Second))
		assert.Equal(t, int64(3), account(t, queue).Tasks)
	})
}

func TestTheLowestPriorityIsShedAsTheLastResort(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		queue.setDown(true)
		var mu sync.Mutex
		dropped := map[string]int{}
		p := start(t, setup{Config: runner.Config{Queue: queue, Mode: runner.ModeQueue, OnOutcome: func(o runner.Outcome) {
			mu.Lock()
			defer mu.Unlock()
			dropped[o.ID+" "+o.Reason]++
		}}})
		big := noise(200 << 10)
		for range 300 {
			p.one(big, runner.ID("view"), runner.Priority(runner.PriorityLow))
			p.one(big, runner.ID("purchase"), runner.Priority(runner.PriorityHigh))
			pass(time.Millisecond)
		}
		pass(time.Second)
		s := p.status().Tasks
		assert.InDelta(t, 32<<20, p.status().QueuedBytes, 200<<10, "in memory")
		assert.InDelta(t, 64<<20/len(big), s.InFlight, 12, "waiting to be written")
		mu.Lock()
		assert.Equal(t, map[string]int{"view overload": int(s.Dropped)}, dropped)
		mu.Unlock()

		queue.setDown(false)
		pass(time.Minute)
		assert.Equal(t, runner.Counts{Accepted: 600, Queued: 600 - s.Dropped, Dropped: s.Dropped}, p.status().Tasks)
	})
}

func TestAnEntryThatCannotBeReadIsKept(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		newer := bundle.Encode([]*bundle.Task{{ID: "x", Payload: []byte(`"x"`)}})
		newer[3] = bundle.Version + 1
		newer = binary.BigEndian.AppendUint32(newer[:len(newer)-4], crc32.Checksum(newer[:len(newer)-4], crc32.MakeTable(crc32.Castagnoli)))
		now := time.Now().UnixMilli()
		_, err := queue.Put(t.Context(), []*backend.Bundle{
			{Service: "shop", Data: []byte("garbage")},
			{Service: "shop", Data: newer, Tasks: 1},
			{Service: "shop", Data: bundle.Encode([]*bundle.Task{{ID: "wrong type", Payload: []byte(`{"email":"a@b.example"}`), Since: now}, {ID: "good", Payload: []byte(`"good"`), Since: now}}), Tasks: 2},
			{Service: "unknown", Data: newer, Tasks: 1},
		})
		require.NoError(t, err)
		p := start(t, setup{Config: runner.Config{Queue: queue}})
		pass(10 * time.Minute)

		assert.Equal(t, []string{"good"}, p.vendor.taken())
		assert.Equal(t, map[string]int64{"undecodable": 2}, p.status().Dead)
		assert.Equal(t, int64(1), p.status().Tasks.Queued, "the newer one")
		assert.Contains(t, p.status().LastError, "newer format")
		assert.Equal(t, int64(1), p.statusOf("unknown").Tasks.Queued)
		assert.NotContains(t, p.dead()[1].Message, "a@b.example")

		n, err := p.RetryDead(t.Context(), "shop", p.dead()[0].ID)
		require.NoError(t, err)
		assert.Zero(t, n, "a damaged entry stays")
		assert.Greater(t, p.dead()[0].ID, backend.FirstID(time.Now().AddDate(100, 0, 0)), "and never expires")
	})
}

func TestAServiceWhoseQueueIsFullHoldsUpNoOther(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := diskOn(memqueue.New(1 << 20))
		p := start(t, setup{Config: runner.Config{Queue: queue, Mode: runner.ModeQueue}})
		other, err := runner.Register(p.Runner, runner.Service[string]{Name: "other", Send: p.vendor.send})
		require.NoError(t, err)
		big := noise(200 << 10)
		for range 600 {
			p.one(big, runner.Priority(runner.PriorityHigh))
			require.NoError(t, other.Defer(t.Context(), "view", runner.Priority(runner.PriorityLow)))
			pass(5 * time.Millisecond)
		}
		pass(50 * time.Millisecond)
		assert.Positive(t, p.status().Dropped["overload"])
		assert.Equal(t, runner.Counts{Accepted: 600, Queued: 600}, p.statusOf("other").Tasks)
	})
}

// remote takes 20 ms for each bundle.
type remote struct{ *disk }

func (r remote) Put(ctx context.Context, bundles []*backend.Bundle) ([]*backend.Bundle, error) {
	time.Sleep(time.Duration(len(bundles)) * 20 * time.Millisecond)
	if ctx.Err() != nil {
		return bundles, ctx.Err()
	}
	return r.disk.Put(ctx, bundles)
}

func TestALargeWriteDoesNotMakeTheQueueLookUnavailable(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Config: runner.Config{Queue: remote{newDisk()}, Mode: runner.ModeQueue}})
		require.NoError(t, p.commit(slices.Repeat([]string{strings.Repeat("x", 64<<10)}, 200)...))
		assert.Equal(t, int64(200), p.status().Tasks.Queued)
	})
}

func TestAWrappedQueueIsRefused(t *testing.T) {
	t.Parallel()
	_, err := runner.New(runner.Config{Queue: struct{ runner.Queue }{newDisk()}})
	require.ErrorContains(t, err, "straight from redisqueue or filequeue")
}

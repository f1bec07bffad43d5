package runner_test

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
)

func TestOneOfTheTasksWithAUniqueKeyIsSent(t *testing.T) {
	onBothStores(t, func(t *testing.T, open func() runner.Queue) {
		var calls atomic.Int64
		v := &vendor{answer: func(context.Context, []string) error {
			if calls.Add(1) == 1 {
				return errDown // Its own retry is no duplicate.
			}
			return nil
		}}
		a, b := start(t, setup{Config: runner.Config{Queue: open()}, Vendor: v}), start(t, setup{Config: runner.Config{Queue: open()}, Vendor: v})
		for _, p := range []*process{a, b, a, b} {
			p.one("order", runner.Unique("1042", time.Hour))
		}
		await(t, "all end", func() bool { return a.status().Tasks == runner.Counts{Accepted: 4, Delivered: 1, Dropped: 3} })
		assert.Equal(t, map[string]int64{"duplicate": 3}, a.status().Dropped)
		assert.Equal(t, []string{"order"}, v.taken())
	})
}

func TestUniquenessGoesByTheTimeOfDeferringAndEndsWithADeadLetter(t *testing.T) {
	bubble(t, func(t *testing.T) {
		// Without order, any of the three could leave the queue first.
		p := start(t, setup{Config: runner.Config{Queue: newDisk()}, Service: runner.Service[string]{Concurrency: 1, Ordered: true}})
		p.vendor.set(chokesOn("bad", runner.Rejected(errDown)))
		p.one("bad", runner.Unique("k", time.Minute))
		pass(time.Second)
		require.NoError(t, p.breaker().ForceOpen(t.Context(), "test", ""))
		for _, item := range []string{"first", "repeat", "second"} {
			p.one(item, runner.Unique("k", time.Minute))
			pass(40 * time.Second)
		}
		require.NoError(t, p.breaker().Release(t.Context(), "test", ""))
		pass(time.Minute)
		assert.Equal(t, []string{"first", "second"}, p.vendor.taken())
		assert.Equal(t, map[string]int64{"duplicate": 1}, p.status().Dropped)
	})
}

func TestADelayedTaskIsNeverEarlyAndACancelledOneIsNotSent(t *testing.T) {
	onBothStores(t, func(t *testing.T, open func() runner.Queue) {
		web, due := start(t, setup{Config: runner.Config{Queue: open(), Mode: runner.ModeQueue}}), time.Now().Add(2*time.Second)
		web.one("kept", runner.At(due), runner.Key("a"))
		web.one("cancelled", runner.At(due), runner.Key("b"))
		web.one("next week", runner.After(7*24*time.Hour))
		require.ErrorIs(t, web.lane.Defer(t.Context(), "too late", runner.After(31*24*time.Hour)), runner.ErrLimit)
		require.NoError(t, web.stop(time.Minute))

		require.NoError(t, start(t, setup{Config: runner.Config{Queue: open(), Mode: runner.ModeQueue}}).lane.Cancel(t.Context(), "b"))
		worker := start(t, setup{Config: runner.Config{Queue: open()}})
		await(t, "both end", func() bool { return worker.status().Tasks == runner.Counts{Accepted: 3, Delivered: 1, Dropped: 1} })
		assert.Equal(t, []string{"kept"}, worker.vendor.taken())
		assert.False(t, worker.vendor.seen()[0].at.Before(due))
		assert.Equal(t, map[string]int64{"cancelled": 1}, worker.status().Dropped)
		await(t, "no backlog shows", func() bool { s := worker.status(); return s.Scheduled == 1 && s.Oldest.IsZero() })
	})
}

func TestATaskIsSentAfterADelayLongerThanItsMaximumAge(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Config: runner.Config{Queue: newDisk()}, Service: runner.Service[string]{MaxAge: time.Minute}})
		p.one("stale", runner.After(time.Hour), runner.Key("cart"))
		pass(time.Second)
		p.one("fresh", runner.Key("cart"))
		p.one("reminder", runner.After(time.Hour))
		pass(time.Hour + 2*time.Second)
		assert.Equal(t, []string{"fresh", "reminder"}, p.vendor.taken())
	})
}

func TestFourWorkersStayWithinTheFleetsRate(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue, v := newDisk(), &vendor{}
		for i := range 4 {
			p := start(t, setup{Config: runner.Config{Queue: queue}, Service: runner.Service[string]{FleetRatePerSecond: 50}, Vendor: v})
			p.request(items(fmt.Sprint(i, "-"), 250))
		}
		pass(time.Minute)
		calls := v.seen()
		require.Len(t, calls, 1000)
		for i := 50; i < len(calls); i++ {
			require.GreaterOrEqual(t, calls[i].at.Sub(calls[i-50].at), 950*time.Millisecond)
		}
		assert.Less(t, calls[999].at.Sub(calls[0].at), 25*time.Second)
	})
}

func TestFindSaysWhatBecameOfATask(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		p, other := start(t, setup{Config: runner.Config{Queue: queue}}), start(t, setup{Config: runner.Config{Queue: queue, Mode: runner.ModeQueue}})
		find := func(id string) (states []string) {
			pass(2 * time.Second)
			found, err := other.Find(t.Context(), id)
			require.NoError(t, err)
			for _, f := range found {
				states = append(states, strings.TrimSpace(f.Kind+" "+f.State+" "+f.Reason))
			}
			return states
		}
		p.vendor.set(always(runner.Rejected(errDown)))
		p.one("order", runner.Reference("purchase", "1042"))
		p.lane.SkipTask("no_url", runner.ID("e-1"))
		p.one("later", runner.ID("t-1"), runner.After(time.Hour))
		p.one("view", runner.GeneratedID("v-1"))
		assert.Equal(t, []string{"purchase dead rejected"}, find("1042"))
		assert.Equal(t, []string{"skipped no_url"}, find("e-1"))
		assert.Equal(t, []string{"scheduled"}, find("t-1"))
		assert.Empty(t, find("v-1"))

		p.vendor.set(nil)
		require.NoError(t, p.breaker().ForceOpen(t.Context(), "test", ""))
		n, err := other.RetryDead(t.Context(), "shop", "1042")
		require.NoError(t, err)
		assert.Equal(t, 1, n)
		assert.Equal(t, []string{"purchase queued"}, find("1042"))
		require.NoError(t, p.breaker().Release(t.Context(), "test", ""))
		assert.Equal(t, []string{"purchase delivered"}, find("1042"))
	})
}

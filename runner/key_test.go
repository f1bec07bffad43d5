package runner_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
)

func TestALaterTaskSupersedesAnEarlierOneAcrossProcesses(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue, v := newDisk(), &vendor{}
		web := start(t, setup{Config: runner.Config{Queue: queue, Mode: runner.ModeQueue}})
		web.one("opt-in", runner.Key("eleni"))
		web.one("other opt-in", runner.Key("nikos"))
		web.one("cart", runner.Key("cart"))
		web.request([]string{"no key", "no key"}, runner.Key(""))
		pass(time.Second)

		inline := start(t, setup{Config: runner.Config{Queue: queue, LeaveBacklog: true}, Vendor: v})
		inline.one("opt-out", runner.Key("eleni"))
		inline.one("purchase", runner.Supersedes("cart"), runner.Supersedes("guest cart"), runner.Durable())
		pass(time.Second)
		inline.one("next cart", runner.Key("cart"))
		pass(time.Second)

		worker := start(t, setup{Config: runner.Config{Queue: queue}, Vendor: v})
		pass(time.Minute)
		assert.ElementsMatch(t, []string{"opt-out", "other opt-in", "purchase", "next cart", "no key", "no key"}, v.taken())
		assert.Equal(t, map[string]int64{"superseded": 2}, worker.status().Dropped)
	})
}

func TestTasksUnderOneKeyDoNotOvertakeEachOther(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		p.vendor.set(takes(time.Second))
		p.one("opt-in", runner.Key("eleni"))
		synctest.Wait()
		p.vendor.set(nil)
		p.one("opt-out", runner.Key("eleni"))
		pass(time.Minute)
		assert.Equal(t, []string{"opt-in", "opt-out"}, p.vendor.taken())
	})
}

func TestAKeyDeferredWhileTheStoreIsUnavailableStillSupersedes(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		p := start(t, setup{Config: runner.Config{Queue: queue, Spill: newDisk()}})
		p.trip()
		p.request([]string{"opt-in"}, runner.Key("eleni"))
		p.request([]string{"unrelated"}, runner.Key("nikos"))
		pass(time.Second)
		queue.setDown(true)
		pass(time.Minute)
		p.one("opt-out", runner.Key("eleni"))
		pass(time.Minute)
		assert.Equal(t, []string{"opt-out"}, p.vendor.taken(), "a queued task waits until its key can be checked")
		queue.setDown(false)
		pass(time.Minute)
		assert.Equal(t, []string{"opt-out", "unrelated"}, p.vendor.taken())
	})
}

func TestARetriedDeadLetterStaysSuperseded(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		p.vendor.set(chokesOn("opt-in", runner.Rejected(errDown)))
		p.one("opt-in", runner.Key("eleni"))
		pass(time.Second)
		p.vendor.set(nil)
		p.one("opt-out", runner.Key("eleni"))
		pass(time.Second)
		n, err := p.RetryAllDead(t.Context(), "shop")
		require.NoError(t, err)
		assert.Equal(t, 1, n)
		pass(time.Minute)
		assert.Equal(t, []string{"opt-out"}, p.vendor.taken())
	})
}

func TestALongLineBehindABusyKeyDelaysOtherTasksLittle(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{})
		p.vendor.set(hang)
		p.one("first", runner.Key("one shopper"))
		pass(time.Millisecond)
		for _, item := range items("cart", 2000) {
			p.one(item, runner.Key("one shopper"))
		}
		pass(time.Millisecond)
		p.one("other")
		pass(50 * time.Millisecond)
		assert.Equal(t, [][]string{{"first"}, {"other"}}, p.vendor.batches())
	})
}

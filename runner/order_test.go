package runner_test

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"math/rand/v2"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/filequeue"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/redisqueue"
)

// In these tests an item is "key-number".

func keyOf(item string) (string, time.Time) {
	key, _, _ := strings.Cut(item, "-")
	return key, time.Time{}
}

var orderedService = runner.Service[string]{Ordered: true, OrderKey: keyOf, BatchSize: 20}

func byKey(items []string) map[string][]string {
	keys := map[string][]string{}
	for _, item := range items {
		key, _ := keyOf(item)
		keys[key] = append(keys[key], item)
	}
	return keys
}

func TestAFailingTaskBlocksOnlyItsKeyAndOnlyUntilItIsDead(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{
			Config: runner.Config{Queue: newDisk()}, Service: runner.Service[string]{Ordered: true, MaxAttempts: 6},
			Breaker: breaker.Settings{Threshold: 100},
		})
		p.vendor.set(chokesOn("a-0", errDown))
		for _, item := range slices.Concat(items("a-", 3000), items("b-", 5)) {
			p.one(item, runner.InOrder(item[:1]))
		}
		pass(10 * time.Second)
		assert.Equal(t, items("b-", 5), p.vendor.taken())
		pass(time.Minute)
		assert.Equal(t, items("a-", 3000)[1:], byKey(p.vendor.taken())["a"])
		assert.Equal(t, runner.Counts{Accepted: 3005, Delivered: 3004, Dead: 1}, p.status().Tasks)

		p.one("a-last", runner.InOrder("a"))
		require.NoError(t, p.Flush(t.Context()))
		assert.Contains(t, p.vendor.taken(), "a-last", "with an empty queue, tasks go inline again")
	})
}

func TestOrderHoldsThroughFailuresOutagesAndRestarts(t *testing.T) {
	for seed := range uint64(20) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				random, queue, v := rand.New(rand.NewPCG(seed, 1)), newDisk(), &vendor{}
				var down atomic.Bool
				var calls atomic.Uint64
				v.set(func(ctx context.Context, batch []string) error {
					n := calls.Add(1)
					if err := takes(time.Duration(n%7)*20*time.Millisecond)(ctx, batch); err != nil || down.Load() || n%11 == 0 {
						return errDown
					}
					return nil
				})
				open := func(mode runner.Mode) *process {
					return start(t, setup{
						Config: runner.Config{Queue: queue, Spill: newDisk(), Mode: mode}, Service: orderedService, Vendor: v,
						Breaker: breaker.Settings{Cooldown: time.Second, MaxCooldown: 2 * time.Second},
					})
				}
				fleet := []*process{open(runner.ModeInline), open(runner.ModeInline), open(runner.ModeQueue), open(runner.ModeQueue)}
				var sent []string
				for n := range 600 {
					// An inline process has keys of its own. Those in queue mode share theirs.
					i := random.IntN(len(fleet))
					item := fmt.Sprintf("%d.%d-%d", min(i, 2), random.IntN(4), n)
					opts := []runner.Option{runner.Priority(random.IntN(3))}
					if random.IntN(10) == 0 {
						opts = append(opts, runner.Durable())
					}
					fleet[i].one(item, opts...)
					sent = append(sent, item)
					pass(time.Millisecond + time.Duration(random.IntN(30))*time.Duration(random.IntN(8))*time.Millisecond)
					switch random.IntN(60) {
					case 0:
						down.Store(!down.Load())
					case 1:
						require.NoError(t, fleet[i].stop(time.Minute))
						fleet[i] = open(fleet[i].Mode())
					case 2:
						pass(10 * time.Second)
					}
				}
				down.Store(false)
				pass(30 * time.Minute)
				assert.Equal(t, byKey(sent), byKey(v.taken()))
			})
		})
	}
}

func TestABacklogStoredWithoutOrderIsSentInOrder(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue, since := newDisk(), time.Now().Add(-time.Hour)
		// The first release stored by priority, and put retried tasks at the back.
		for _, numbers := range [][]int{{5, 3}, {4, 1}, {2, 0}} {
			var tasks []*bundle.Task
			for _, n := range numbers {
				tasks = append(tasks, &bundle.Task{Payload: fmt.Appendf(nil, `"a-%d"`, n), Since: since.UnixMilli() + int64(n), Priority: n})
			}
			_, err := queue.Put(t.Context(), []*backend.Bundle{{Service: "shop", Data: bundle.Encode(tasks), Tasks: 2, Oldest: time.UnixMilli(tasks[1].Since)}})
			require.NoError(t, err)
		}
		p := start(t, setup{Config: runner.Config{Queue: queue}, Service: orderedService})
		p.one("a-6")
		pass(time.Minute)
		assert.Equal(t, items("a-", 7), p.vendor.taken())
	})
}

func TestADurableTaskWaitsForAnEarlierOneOfItsScope(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Config: runner.Config{Queue: newDisk()}, Service: orderedService})
		ctx, end := p.Begin(t.Context())
		require.NoError(t, p.lane.Defer(ctx, "a-0"))
		require.NoError(t, p.lane.Defer(ctx, "a-1", runner.Durable()))
		pass(time.Second)
		end()
		pass(time.Minute)
		assert.Equal(t, items("a-", 2), p.vendor.taken())
	})
}

func TestNewerTasksWaitForABacklogInAQueueThatIsUnavailable(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		p := start(t, setup{Config: runner.Config{Queue: queue, Spill: newDisk()}, Service: orderedService})
		p.trip()
		p.one("a-0")
		pass(5 * time.Second)
		queue.setDown(true)
		p.one("a-1")
		pass(2 * time.Minute)
		queue.setDown(false)
		pass(time.Minute)
		assert.Equal(t, items("a-", 2), p.vendor.taken())
	})
}

func TestTurningOrderOffLeavesNothingInTheLog(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		web := start(t, setup{Config: runner.Config{Queue: queue, Mode: runner.ModeQueue}, Service: orderedService})
		web.request(items("a-", 5))
		pass(time.Second)
		off := func(string) (runner.Settings, error) { return runner.Settings{Unordered: true}, nil }
		worker := start(t, setup{Config: runner.Config{Queue: queue, Settings: off}, Service: orderedService})
		pass(time.Second)
		sameItems(t, items("a-", 5), worker.vendor.taken())
	})
}

// onBothStores runs a test on a real SQLite file and on a real Redis. Each call of
// open gives another process's view of the store.
func onBothStores(t *testing.T, test func(t *testing.T, open func() runner.Queue)) {
	t.Helper()
	t.Parallel()
	t.Run("sqlite", func(t *testing.T) {
		t.Parallel()
		path := filepath.Join(t.TempDir(), "queue.db")
		test(t, func() runner.Queue { return openFile(t, path) })
	})
	t.Run("redis", func(t *testing.T) {
		t.Parallel()
		server := testserver.Redis(t)
		test(t, func() runner.Queue { return redisqueue.New(server.Client(), redisqueue.Config{}) })
	})
}

func openFile(t *testing.T, path string) runner.Queue {
	t.Helper()
	q, err := filequeue.Open(t.Context(), path, filequeue.Config{KeepTrying: true})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, q.Close()) })
	return q
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	require.Eventually(t, done, time.Minute, 20*time.Millisecond, what)
}

var brisk = breaker.Settings{Cooldown: 200 * time.Millisecond, MaxCooldown: 400 * time.Millisecond}

func TestTwoWorkersKeepOrderThroughAnOutage(t *testing.T) {
	onBothStores(t, func(t *testing.T, open func() runner.Queue) {
		v := &vendor{answer: always(errDown)}
		var workers [2]*process
		for i := range workers {
			workers[i] = start(t, setup{Config: runner.Config{Queue: open()}, Service: orderedService, Vendor: v, Breaker: brisk})
		}
		var sent []string
		for n := range 200 {
			if n == 120 {
				await(t, "the breaker opens", func() bool { return len(v.seen()) > 3 })
				v.set(nil)
			}
			sent = append(sent, fmt.Sprintf("%d-%d", n%7, n))
			workers[n%2].one(sent[n], runner.Durable(), runner.Priority(n%3))
		}
		await(t, "all arrive", func() bool { return len(v.taken()) >= len(sent) })
		assert.Equal(t, byKey(sent), byKey(v.taken()))
	})
}

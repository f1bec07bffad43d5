package runner_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
)

// slowly takes a time for each call and for each task, and stores a batch even if its caller gives up.
func slowly(perCall, perTask time.Duration) func(context.Context, []string) error {
	return func(ctx context.Context, batch []string) error {
		return takes(perCall+time.Duration(len(batch))*perTask)(ctx, batch)
	}
}

func TestASlowButHealthyServiceGetsEachTaskOnce(t *testing.T) {
	const ms = time.Millisecond
	for name, tc := range map[string]struct {
		perCall, perTask time.Duration
		largest          int
	}{
		"45 ms a task":  {20 * ms, 45 * ms, 33},
		"200 ms a task": {0, 200 * ms, 12},
		"2 s a call":    {2000 * ms, 0, 100},
		"fast":          {50 * ms, ms / 10, 100},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				p := start(t, setup{Service: runner.Service[string]{BatchSize: 100, Concurrency: 1}, Vendor: &vendor{answer: slowly(tc.perCall, tc.perTask)}})
				p.request(items("", 1000))
				pass(10 * time.Minute)
				sameItems(t, items("", 1000), slices.Concat(p.vendor.batches()...))
				largest := slices.MaxFunc(p.vendor.batches(), func(a, b []string) int { return len(a) - len(b) })
				assert.InDelta(t, tc.largest, len(largest), 1)
			})
		})
	}
}

func TestBatchesShrinkAfterATimeout(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Service: runner.Service[string]{BatchSize: 100, Concurrency: 1}})
		p.request(items("fast", 300))
		pass(time.Second)
		p.vendor.set(slowly(0, 45*time.Millisecond))
		p.request(items("slow", 300))
		pass(time.Minute)
		assert.Equal(t, runner.Counts{Accepted: 600, Delivered: 600}, p.status().Tasks)
		assert.Equal(t, int64(100), p.status().Failed, "one batch timed out")
	})
}

func TestAServiceWhoseTimeoutExceedsTheBudgetGoesThroughTheQueue(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		p := start(t, setup{
			Config: runner.Config{Queue: queue}, Vendor: &vendor{answer: takes(25 * time.Second)},
			Service: runner.Service[string]{Timeout: 30 * time.Second, OnOpen: runner.OnOpenDrop},
		})
		p.one("a")
		pass(time.Second)
		assert.Equal(t, int64(1), account(t, queue).Tasks)
		assert.Equal(t, 35*time.Second, p.ShutdownTime())
		require.NoError(t, p.stop(p.ShutdownTime()))
		assert.Equal(t, []string{"a"}, p.vendor.taken())
		assert.Zero(t, account(t, queue).Tasks)
	})
}

package runner_test

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
)

// scale is a slow disk that records the size of each write.
type scale struct {
	*disk
	delay time.Duration

	// Guarded by the disk's mutex.
	kib     []int // of each write
	largest int   // bundle, in KiB
	last    time.Time
}

func (s *scale) Put(ctx context.Context, bundles []*backend.Bundle) ([]*backend.Bundle, error) {
	time.Sleep(s.delay)
	s.mu.Lock()
	size := 0
	for _, b := range bundles {
		size += bundle.MemSize(b.Data)
		s.largest = max(s.largest, bundle.MemSize(b.Data)>>10)
	}
	s.kib, s.last = append(s.kib, size>>10), time.Now()
	s.mu.Unlock()
	return s.Queue.Put(ctx, bundles)
}

func TestABurstIsThrottledOnlyWhileThatIsSafe(t *testing.T) {
	const ms = time.Millisecond
	for name, tc := range map[string]struct {
		mode  runner.Mode
		mib   int
		delay time.Duration
		wait  func(*process) error

		throttled       bool
		atLeast, atMost time.Duration
	}{
		"after a trip":   {mib: 4, throttled: true, atLeast: 50 * ms, atMost: 100 * ms},
		"on a slow disk": {mib: 8, delay: 100 * ms, atMost: 1100 * ms},
		"a large one":    {mib: 40, atMost: 400 * ms},
		"in queue mode":  {mode: runner.ModeQueue, mib: 4, atMost: 30 * ms},
		"in a flush":     {mib: 4, delay: ms, wait: func(p *process) error { return p.Flush(p.t.Context()) }, atMost: 30 * ms},
		"in a shutdown":  {mib: 4, delay: ms, wait: func(p *process) error { return p.stop(time.Minute) }, atMost: 30 * ms},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				queue := &scale{disk: newDisk(), delay: tc.delay}
				p := start(t, setup{Config: runner.Config{Queue: queue, Mode: cmp.Or(tc.mode, runner.ModeInline), LeaveBacklog: true}})
				require.NoError(t, p.breaker().ForceOpen(t.Context(), "test", ""))
				burst, begun := items(strings.Repeat("x", 8<<10), tc.mib<<7), time.Now()
				p.request(burst)
				if tc.wait != nil {
					require.NoError(t, tc.wait(p))
				}
				pass(time.Minute)

				assert.Equal(t, int64(len(burst)), account(t, queue).Tasks)
				queue.mu.Lock()
				defer queue.mu.Unlock()
				assert.WithinRange(t, queue.last, begun.Add(tc.atLeast), begun.Add(tc.atMost))
				// The last two parts of a burst go in one write.
				assert.Equal(t, tc.throttled, slices.Max(queue.kib) <= 2*128, queue.kib)
			})
		})
	}
}

func TestFlushDoesNotWaitForABundleToFill(t *testing.T) {
	for _, mode := range []runner.Mode{runner.ModeQueue, runner.ModeInline} {
		t.Run(string(mode), func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				queue := newDisk()
				p := start(t, setup{Config: runner.Config{Queue: queue, Mode: mode, LeaveBacklog: true}})
				require.NoError(t, p.breaker().ForceOpen(t.Context(), "test", ""))
				begun := time.Now()
				for _, item := range items("", 10) {
					p.one(item)
					require.NoError(t, p.Flush(t.Context()))
				}
				assert.Equal(t, 10*time.Millisecond, time.Since(begun), "the writes alone")
				assert.Equal(t, int64(10), account(t, queue).Tasks)
			})
		})
	}
}

func TestBundlesGrowWithAServicesBatches(t *testing.T) {
	bubble(t, func(t *testing.T) {
		for batch, kib := range map[int]int{1: 64, 50: 100, 1000: 256} {
			queue := &scale{disk: newDisk()}
			p := start(t, setup{Config: runner.Config{Queue: queue, Mode: runner.ModeQueue}, Service: runner.Service[string]{BatchSize: batch}})
			p.request(items(strings.Repeat("x", 1<<10), 1000))
			require.NoError(t, p.stop(time.Second))
			assert.InEpsilon(t, kib, queue.largest, 0.03)
		}
	})
}

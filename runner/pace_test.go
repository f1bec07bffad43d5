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
)

// scale is a disk that weighs each write, and takes its time over it.
type scale struct {
	*disk
	delay time.Duration
	kib   []int
}

func (s *scale) Put(ctx context.Context, bundles []*backend.Bundle) ([]*backend.Bundle, error) {
	size := 0
	for _, b := range bundles {
		size += len(b.Data)
	}
	s.kib = append(s.kib, size>>10)
	time.Sleep(s.delay)
	return s.Queue.Put(ctx, bundles)
}

func TestAPileIsWrittenInSipsOnlyWhileThatIsSafe(t *testing.T) {
	const sipKiB, ms = 136, time.Millisecond
	for name, tc := range map[string]struct {
		mode     runner.Mode
		mib      int
		delay    time.Duration
		shutdown bool

		firstSips, onlySips bool
		atLeast, atMost     time.Duration
	}{
		"after a trip":   {mib: 4, firstSips: true, onlySips: true, atLeast: 60 * ms, atMost: 100 * ms},
		"on a slow disk": {mib: 8, delay: 100 * ms, firstSips: true, atLeast: time.Second, atMost: 2 * time.Second},
		"a large one":    {mib: 40, atMost: 400 * ms},
		"in queue mode":  {mode: runner.ModeQueue, mib: 4, atMost: 30 * ms},
		"in a shutdown":  {mib: 4, shutdown: true, atMost: 30 * ms},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				queue := &scale{disk: newDisk(), delay: tc.delay}
				p := start(t, setup{Config: runner.Config{Queue: queue, Mode: cmp.Or(tc.mode, runner.ModeInline), LeaveBacklog: true}})
				require.NoError(t, p.breaker().ForceOpen(t.Context(), "test", ""))
				pile := items(strings.Repeat("x", 8<<10), tc.mib<<7)
				ctx, end := p.Begin(t.Context())
				for _, item := range pile {
					require.NoError(t, p.lane.Defer(ctx, item))
				}

				stopped := make(chan error, 1)
				if tc.shutdown {
					go func() { stopped <- p.stop(time.Minute) }()
					pass(ms)
				} else {
					stopped <- nil
				}
				begun := time.Now()
				end()
				require.NoError(t, p.Flush(t.Context()))
				assert.WithinRange(t, time.Now(), begun.Add(tc.atLeast), begun.Add(tc.atMost))
				require.NoError(t, <-stopped)

				assert.Equal(t, int64(len(pile)), account(t, queue).Tasks)
				assert.Equal(t, tc.firstSips, queue.kib[0] <= sipKiB, queue.kib)
				// The last of a pile goes in one write.
				assert.Equal(t, tc.onlySips, slices.Max(queue.kib) <= 2*sipKiB, queue.kib)
			})
		})
	}
}

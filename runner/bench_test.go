package runner_test

import (
	"context"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/memqueue"
)

// BenchmarkTask measures a task's whole way through the stages, without a network or a disk.
func BenchmarkTask(b *testing.B) {
	for _, c := range []struct {
		name            string
		queued, ordered bool
		batchSize       int
	}{
		{"inline", false, false, 100}, {"inline, one a call", false, false, 1}, {"inline, ordered", false, true, 100},
		{"queued", true, false, 100}, {"queued, one a call", true, false, 1}, {"queued, ordered", true, true, 100},
	} {
		b.Run(c.name, func(b *testing.B) {
			const perScope = 1000
			queue, delivered := memqueue.New(backend.DefaultMaxBytes), make(chan int, perScope)
			open := func(mode runner.Mode) (*runner.Runner, *runner.Lane[string]) {
				r, err := runner.New(runner.Config{Queue: queue, Mode: mode})
				require.NoError(b, err)
				b.Cleanup(func() { require.NoError(b, r.Shutdown(context.Background())) })
				lane, err := runner.Register(r, runner.Service[string]{Name: "shop", BatchSize: c.batchSize, Ordered: c.ordered, Send: func(_ context.Context, batch []string) error {
					delivered <- len(batch)
					return nil
				}})
				require.NoError(b, err)
				return r, lane
			}
			r, lane := open(runner.ModeInline)
			if c.queued {
				r, lane = open(runner.ModeQueue)
			}
			var opts []runner.Option
			if c.ordered {
				opts = append(opts, runner.InOrder("shopper"))
			}
			b.ReportAllocs()
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			b.ResetTimer()
			for left := b.N; left > 0; left -= perScope {
				ctx, end := r.Begin(b.Context())
				for range min(left, perScope) {
					if err := lane.Defer(ctx, "a purchase", opts...); err != nil {
						b.Fatal(err)
					}
				}
				end()
				require.NoError(b, r.Flush(b.Context()))
				for n := min(left, perScope); n > 0; {
					n -= <-delivered
				}
			}
			runtime.ReadMemStats(&after)
			b.ReportMetric(float64(after.Mallocs-before.Mallocs)/float64(b.N), "allocs/task") // allocs/op is rounded down.
		})
	}
}

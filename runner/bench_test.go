package runner_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/memqueue"
)

// BenchmarkTask measures a task's whole way through the stages, without a network or a disk.
func BenchmarkTask(b *testing.B) {
	for _, way := range []string{"inline", "queued"} {
		b.Run(way, func(b *testing.B) {
			const perScope = 1000
			queue, delivered := memqueue.New(backend.DefaultMaxBytes), make(chan int, perScope)
			open := func(mode runner.Mode) (*runner.Runner, *runner.Lane[string]) {
				r, err := runner.New(runner.Config{Queue: queue, Mode: mode})
				require.NoError(b, err)
				b.Cleanup(func() { require.NoError(b, r.Shutdown(context.Background())) })
				lane, err := runner.Register(r, runner.Service[string]{Name: "shop", BatchSize: 100, Send: func(_ context.Context, batch []string) error {
					delivered <- len(batch)
					return nil
				}})
				require.NoError(b, err)
				return r, lane
			}
			r, lane := open(runner.ModeInline)
			if way == "queued" {
				r, lane = open(runner.ModeQueue)
			}
			b.ReportAllocs()
			b.ResetTimer()
			for left := b.N; left > 0; left -= perScope {
				ctx, end := r.Begin(b.Context())
				for range min(left, perScope) {
					if err := lane.Defer(ctx, "a purchase"); err != nil {
						b.Fatal(err)
					}
				}
				end()
				require.NoError(b, r.Flush(b.Context()))
				for n := min(left, perScope); n > 0; {
					n -= <-delivered
				}
			}
		})
	}
}

package runner_test

import (
	"context"
	"fmt"
	"log/slog"
	"path/filepath"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/meta"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/filequeue"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/memqueue"
	"github.com/postlude-dev/postlude/runner/redisqueue"
)

// BenchmarkForget forgets one of 10,000 shoppers, who each have 100 purchases waiting for Meta. Run it with -benchtime 1x.
func BenchmarkForget(b *testing.B) {
	const shoppers, copies = 10_000, 100
	address := func(n int) string { return fmt.Sprint("shopper", n, "@mail.example") }
	queueing := func(b *testing.B, q runner.Queue) (*runner.Runner, *meta.Client) {
		b.Helper()
		r, err := runner.New(runner.Config{Queue: q, Mode: runner.ModeQueue, Logger: slog.New(slog.DiscardHandler)})
		require.NoError(b, err)
		b.Cleanup(func() { require.NoError(b, r.Shutdown(context.Background())) })
		client, err := meta.New(r, event.Policy{}, meta.Config{Enabled: true})
		require.NoError(b, err)
		return r, client
	}
	sample := memqueue.New(backend.DefaultMaxBytes)
	r, client := queueing(b, sample)
	request, end := r.Begin(b.Context())
	defer end()
	for n := range shoppers {
		purchase, err := event.Policy{}.Prepare(event.Event{
			Type: event.Purchase, Currency: "EUR", Order: event.Order{ID: fmt.Sprint(n + 1), Total: 59.9}, Items: []event.Item{{SKU: "411", Price: 59.9}},
			Page:    event.Page{URL: "https://shop.example/thanks"},
			Visitor: event.Visitor{UserID: fmt.Sprint(n + 1), Email: address(n), Phone: fmt.Sprint("+3069412", 10_000+n), FirstName: "Eleni", UserAgent: "Mozilla/5.0"},
		}, nil)
		require.NoError(b, err)
		require.NoError(b, client.Track(request, purchase))
	}
	require.NoError(b, r.Flush(request))
	bundles := sample.Take(func(*backend.Bundle) bool { return true })

	file, err := filequeue.Open(b.Context(), filepath.Join(b.TempDir(), "queue.db"), filequeue.Config{})
	require.NoError(b, err)
	b.Cleanup(func() { require.NoError(b, file.Close()) })
	for _, q := range []runner.Queue{file, redisqueue.New(testserver.Redis(b).Client(), redisqueue.Config{})} {
		store, _ := q.(backend.Queue)
		b.Run(store.Kind(), func(b *testing.B) {
			for range copies {
				_, err := store.Put(b.Context(), bundles)
				require.NoError(b, err)
			}
			r, _ := queueing(b, q)
			defer reportPeakHeap(b)()
			for n := 0; b.Loop(); n++ {
				erasure, err := r.Forget(b.Context(), runner.Shopper{Emails: []string{address(n)}})
				require.NoError(b, err)
				require.Equal(b, runner.Erased{Tasks: copies}, erasure.Services[meta.Service])
			}
		})
	}
}

// reportPeakHeap samples the heap until stop is called.
func reportPeakHeap(b *testing.B) (stop func()) {
	b.Helper()
	runtime.GC()
	var sampling sync.WaitGroup
	var peak uint64
	ctx, cancel := context.WithCancel(b.Context())
	sampling.Go(func() {
		for stats := new(runtime.MemStats); ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
			runtime.ReadMemStats(stats)
			peak = max(peak, stats.HeapAlloc)
		}
	})
	return func() {
		cancel()
		sampling.Wait()
		b.ReportMetric(float64(peak>>20), "peak-heap-MiB")
	}
}

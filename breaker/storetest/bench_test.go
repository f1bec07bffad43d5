package storetest_test

import (
	"context"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
)

// BenchmarkTripReachesAnotherRegistry measures from the failing call until a
// registry with its own connections refuses. Give it -benchtime=20x.
func BenchmarkTripReachesAnotherRegistry(b *testing.B) {
	for name, start := range sharedStores {
		b.Run(name, func(b *testing.B) {
			store, s := start(b), breaker.Settings{Threshold: 1, Cooldown: time.Hour}
			here, there := join(b, store, s), join(b, store, s)
			await := func(state breaker.State) {
				for changed := there.Changed(); there.Status().State != state; changed = there.Changed() {
					<-changed
				}
			}
			var delays []time.Duration
			for b.Loop() {
				require.NoError(b, here.Reset(b.Context(), "bench", ""))
				await(breaker.Closed)
				time.Sleep(rand.N(500 * time.Millisecond)) // any moment between two polls

				start := time.Now()
				_ = here.Do(b.Context(), func(context.Context) error { return errDown })
				await(breaker.Open)
				delays = append(delays, time.Since(start))
			}
			slices.Sort(delays)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(delays[len(delays)/2].Seconds()*1000, "median-ms")
			b.ReportMetric(delays[len(delays)-1].Seconds()*1000, "max-ms")
		})
	}
}

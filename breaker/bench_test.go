package breaker_test

import (
	"context"
	"testing"

	"github.com/postlude-dev/postlude/breaker"
)

func succeed(context.Context) error { return nil }

func BenchmarkSuccess(b *testing.B) {
	for _, strategy := range []breaker.Strategy{breaker.Consecutive, breaker.Count, breaker.Rate} {
		guard, ctx := instance(b, newRemoteStore(), breaker.Settings{Strategy: strategy}), b.Context()
		b.Run(string(strategy), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				_ = guard.Do(ctx, succeed)
			}
		})
		b.Run(string(strategy)+"/parallel", func(b *testing.B) {
			b.RunParallel(func(pb *testing.PB) {
				for pb.Next() {
					_ = guard.Do(ctx, succeed)
				}
			})
		})
	}
}

func BenchmarkRefusal(b *testing.B) {
	guard, ctx := local(b, breaker.Settings{}), b.Context()
	trip(b, guard)
	b.ReportAllocs()
	for b.Loop() {
		_ = guard.Do(ctx, succeed)
	}
}

package meta

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
	"github.com/postlude-dev/postlude/runner"
)

// BenchmarkTrackPurchase measures all that a handler pays: preparing the event,
// hashing eleven values, encoding and deferring.
func BenchmarkTrackPurchase(b *testing.B) {
	national, greek := vendortest.Purchase(), vendortest.Purchase()
	national.Visitor.Phone = "690 000 0001"
	greek.Visitor.FirstName, greek.Visitor.LastName, greek.Visitor.City = "ΝΙΚΟΣ", "Δοκιμαστάκης", "Αθήνα"
	for _, bc := range []struct {
		name  string
		event event.Event
	}{{"typical", vendortest.Purchase()}, {"national phone", national}, {"Greek capitals", greek}} {
		b.Run(bc.name, func(b *testing.B) {
			r := vendortest.New(b, Service, breaker.Settings{}).Runner
			c, err := New(r, event.Policy{}, sandboxConfig(vendortest.Sandbox(b)))
			require.NoError(b, err)
			ctx, end := r.Begin(b.Context())
			defer end()
			b.ReportAllocs()
			for b.Loop() {
				prepared, err := event.Policy{}.Prepare(bc.event, nil)
				if err == nil {
					err = c.Track(ctx, prepared)
				}
				if err != nil {
					b.Fatal(err)
				}
				runner.Discard(ctx)
			}
		})
	}
}

// BenchmarkSendBatch measures what a sender pays for an event: checking its age and
// putting it in a request.
func BenchmarkSendBatch(b *testing.B) {
	prepared := vendortest.Prepare(b, vendortest.Purchase())
	p, err := serverEvents.Marshal(newServerEvent(new(translate(prepared)), prepared, ""))
	require.NoError(b, err)
	batch := slices.Repeat([]payload{p}, maxBatchSize)
	b.ReportAllocs()
	for b.Loop() {
		for _, p := range batch {
			if err := checkAge(p); err != nil {
				b.Fatal(err)
			}
		}
		if _, err := encodeRequest(&account{}, batch); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(float64(b.N*maxBatchSize)/b.Elapsed().Seconds(), "events/s")
}

package plainjson

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"
)

type visit struct {
	ID        string  `json:"event_id"`
	Name      string  `json:"event_name"`
	Time      int64   `json:"event_time"`
	URL       string  `json:"url"`
	Email     string  `json:"email_sha256"`
	IP        string  `json:"ip"`
	UserAgent string  `json:"user_agent"`
	SKU       string  `json:"sku"`
	Currency  string  `json:"currency"`
	Value     float64 `json:"value"`
}

var aVisit = visit{
	ID: "order-12345", Name: "Purchase", Time: 1797840000, IP: "203.0.113.7", SKU: "411", Currency: "EUR", Value: 59.9,
	URL:       "https://shop.example/checkout/thank-you/kitchen/stoneware-mug-in-blue?utm_source=welcome",
	Email:     "5b1f0c2e8d7a4b6c9e3f1a0d2c4b6e8f7a9c1e3d5b7f9a0c2e4d6b8f1a3c5e7d",
	UserAgent: "Mozilla/5.0 (X11; Linux x86_64; rv:120.0) Gecko/20100101 Firefox/120.0",
}

func BenchmarkMarshal(b *testing.B) {
	codec := For[visit]()
	compare(b, func() ([]byte, error) { return codec.Marshal(aVisit) }, func() ([]byte, error) { return json.Marshal(new(aVisit)) })
}

func BenchmarkUnmarshal(b *testing.B) {
	codec := For[visit]()
	data, err := codec.Marshal(aVisit)
	require.NoError(b, err)
	var v visit
	compare(b, func() (*visit, error) { return &v, codec.Unmarshal(data, &v) }, func() (*visit, error) { return &v, json.Unmarshal(data, &v) })
}

func compare[T any](b *testing.B, ours, theirs func() (T, error)) {
	timed := func(convert func() (T, error)) func(*testing.B) {
		return func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if _, err := convert(); err != nil {
					b.Fatal(err)
				}
			}
		}
	}
	b.Run("plainjson", timed(ours))
	b.Run("standard", timed(theirs))
}

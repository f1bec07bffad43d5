package order

import (
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/memqueue"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
)

func TestAReaderWhoseClockWasPutBackStillReadsAlone(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		log := tiers.New(slog.New(slog.DiscardHandler), memqueue.New(1<<20)).Survey(t.Context(), "shop")[0].Log
		leaseOf := func(owner string) *lease {
			return &lease{logs: []tiers.Log{log}, claim: backend.Claim{Key: backend.LogKey, Owner: owner, TTL: leaseMargin}}
		}
		reader := leaseOf("reader")
		require.True(t, reader.renew(t.Context()))
		reader.renewed = reader.renewed.Add(time.Hour)
		reader.tenure.Extend(reader.tenure.Until().Add(time.Hour))

		for range 60 {
			time.Sleep(time.Second)
			require.True(t, reader.renew(t.Context()))
		}
		assert.False(t, leaseOf("other").renew(t.Context()))
	})
}

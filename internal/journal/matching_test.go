package journal

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// lists is a store that keeps blocks until they expire, and shows each twice.
type lists struct {
	Store
	expiry map[string]time.Time
}

func (s lists) AppendHistory(_ context.Context, _ string, block []byte, keep time.Duration) error {
	s.expiry[string(block)] = time.Now().Add(keep)
	return nil
}

func (s lists) ScanHistory(_ context.Context, _ string, visit func([]byte)) error {
	for block, expiry := range s.expiry {
		if time.Now().Before(expiry) {
			visit([]byte(block))
			visit([]byte(block))
		}
	}
	return nil
}

func TestMatchingCoversTheFleetsLastHour(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const stored = `{"at":"2000-01-01T00:00:00Z","services":{"meta":{"purchases":4,"email":3,"phone":2,"clickId":1}}}`
		store := lists{expiry: map[string]time.Time{stored: time.Now().Add(time.Hour)}}
		j := &Journal{Store: store}
		lastHour := func() Matching {
			counts, err := j.LastHour(t.Context())
			require.NoError(t, err)
			return counts["meta"]
		}
		assert.Equal(t, Matching{4, 3, 2, 1}, lastHour())

		for range 7200 {
			time.Sleep(time.Second)
			j.CountPurchase("meta", true, false, true)
			j.Flush(t.Context(), false)
		}
		assert.Equal(t, Matching{Purchases: 3600, Email: 3600, ClickID: 3600}, lastHour())
		assert.Len(t, store.expiry, 1+720)
		j.Flush(t.Context(), true)
		assert.EqualValues(t, 3609, lastHour().Purchases)
	})
}

// doubtful is a store that fails while it is down, though it takes every other block even then.
type doubtful struct {
	lists
	down  bool
	calls int
}

func (s *doubtful) AppendHistory(ctx context.Context, name string, block []byte, keep time.Duration) error {
	if s.calls++; !s.down || s.calls%2 == 0 {
		_ = s.lists.AppendHistory(ctx, name, block, keep)
	}
	if s.down {
		return context.DeadlineExceeded
	}
	return nil
}

func TestPurchasesDuringAStoresOutageAreCountedOnce(t *testing.T) {
	for outage, want := range map[int]int64{60: 60, 7200: 3600} {
		synctest.Test(t, func(t *testing.T) {
			store := &doubtful{lists: lists{expiry: map[string]time.Time{}}, down: true}
			j := &Journal{Store: store}
			for range outage {
				time.Sleep(time.Second)
				j.CountPurchase("meta", true, false, true)
				j.Flush(t.Context(), false)
			}
			store.down = false
			j.Flush(t.Context(), true)
			counts, err := j.LastHour(t.Context())
			require.NoError(t, err)
			assert.InDelta(t, want, counts["meta"].Purchases, float64(want/360))
		})
	}
}

package fleetrate_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner/internal/fleetrate"
	"github.com/postlude-dev/postlude/runner/internal/memqueue"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

func TestTheFleetKeepsItsRate(t *testing.T) {
	for name, c := range map[string]struct {
		perSecond     float64
		busy, senders int
		ahead         time.Duration // of the stored time
	}{
		"three processes":                  {50, 3, 3, 0},
		"one busy process of three":        {50, 1, 3, 0},
		"many processes and a slow rate":   {0.5, 20, 20, 0},
		"after the clock was put back":     {50, 3, 3, time.Hour},
		"one busy process after that jump": {50, 1, 3, time.Hour},
		"a slow rate after that jump":      {0.5, 1, 1, time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
				defer cancel()
				store := memqueue.New(0)
				reserve := func(ctx context.Context, length time.Duration) (time.Duration, error) {
					return store.Reserve(ctx, "shop", length)
				}
				_, err := reserve(ctx, c.ahead)
				require.NoError(t, err)
				var calls atomic.Int64
				var wg sync.WaitGroup
				for range c.busy {
					l := fleetrate.New(fleetrate.Config{PerSecond: c.perSecond, Reserve: reserve, Senders: func() int { return c.senders }})
					wg.Go(func() { l.Run(ctx) })
					wg.Go(func() {
						for wait := time.Duration(0); syncx.Sleep(ctx, wait); {
							if wait = l.Wait(true); wait == 0 {
								calls.Add(1)
							}
						}
					})
				}
				wg.Wait()
				assert.InEpsilon(t, 60*c.perSecond, calls.Load(), 0.05)
			})
		})
	}
}

func TestATurnThatIsGivenBackCanBeTakenOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := memqueue.New(0)
		l := fleetrate.New(fleetrate.Config{PerSecond: 1, Senders: func() int { return 1 }, Reserve: func(ctx context.Context, length time.Duration) (time.Duration, error) {
			return store.Reserve(ctx, "shop", length)
		}})
		go l.Run(t.Context())
		time.Sleep(l.Wait(true))
		require.Zero(t, l.Wait(true))
		l.Refund()
		l.Refund()
		assert.Zero(t, l.Wait(true))
		assert.Positive(t, l.Wait(true))
	})
}

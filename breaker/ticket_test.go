package breaker_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
)

func TestAProbesTicketCountsInAProcessThatHasNotHeardOfIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := newRemoteStore()
		asks, reports := instance(t, store, breaker.Settings{}), instance(t, store, breaker.Settings{})
		trip(t, asks)
		pass(30*time.Second + time.Millisecond)
		probe, err := reports.Redeem(t.Context(), allow(t, asks).Ticket())
		require.NoError(t, err)
		require.True(t, probe.Probe())
		probe.Done(nil)
		requireState(t, breaker.Closed, reports)
	})
}

func TestRedeemRefusesWhatIsNoTicket(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := instance(t, newRemoteStore(), breaker.Settings{})
		_, err := b.Redeem(t.Context(), "7.yesterday")
		require.ErrorContains(t, err, "ticket")

		permit, err := b.Redeem(t.Context(), breaker.Permit{}.Ticket())
		require.NoError(t, err)
		require.Zero(t, permit)
	})
}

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
		ticket := allow(t, asks).Ticket()
		require.True(t, ticket.Probe)
		reports.Redeem(t.Context(), ticket).Done(nil)
		requireState(t, breaker.Closed, reports)
	})
}

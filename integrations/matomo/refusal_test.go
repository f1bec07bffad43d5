package matomo

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

// heal ends the fake's fault and the breaker's pause.
func (f *fixture) heal() {
	f.t.Helper()
	f.sandbox.Matomo.SetFault(sandbox.Healthy)
	require.NoError(f.t, f.Breaker.Reset(f.t.Context(), "test", "fixed"))
}

func entryOf(t *testing.T, e event.Event) entry {
	t.Helper()
	prepared := vendortest.Prepare(t, e)
	a, _ := actionOf(prepared)
	built, err := newEntry(prepared, &Visit{}, a)
	require.NoError(t, err)
	return built
}

func TestRefusedTokenLeavesEventsWaiting(t *testing.T) {
	t.Parallel()
	addressed, anonymous, old := pageViewOf(event.Visitor{IP: "203.0.113.7"}), pageViewOf(event.Visitor{}), pageViewOf(event.Visitor{})
	old.Time = time.Now().Add(-25 * time.Hour)
	for name, tc := range map[string]struct {
		events []event.Event
		stored int
	}{
		"a page view":              {events: []event.Event{addressed}},
		"an order":                 {events: []event.Event{vendortest.Purchase()}},
		"an old entry":             {events: []event.Event{old}},
		"some that need no token":  {events: []event.Event{anonymous, addressed, anonymous, vendortest.Purchase()}, stored: 2},
		"an order beside one such": {events: []event.Event{anonymous, vendortest.Purchase()}, stored: 1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := setup(t)
			f.sandbox.Matomo.SetFault(sandbox.RefuseCredentials)
			status := f.track(tc.events...)
			assert.EqualValues(t, tc.stored, status.Tasks.Delivered)
			assert.Contains(t, status.LastError, "token refused")
			assert.Equal(t, refusalPause, f.Breaker.Status().Cooldown)
			assert.Equal(t, breaker.Open, f.Breaker.Status().State)

			f.heal()
			status = f.WaitDelivered(int64(len(tc.events)))
			f.taken(len(tc.events))
			assert.Empty(t, status.Noted)
		})
	}
}

func TestUnknownSiteLeavesEventsWaiting(t *testing.T) {
	t.Parallel()
	for _, e := range []event.Event{pageViewOf(event.Visitor{}), vendortest.Purchase()} {
		f := setup(t, withoutToken, func(c *Config) { c.SiteID = "999" })
		status := f.track(e)
		assert.Zero(t, status.Tasks.Delivered+status.Tasks.Dead+status.Tasks.Dropped)
		assert.Contains(t, status.LastError, "site refused")
	}
}

func TestEachProbeCountsOnceTowardTheLockout(t *testing.T) {
	t.Parallel()
	f := setup(t)
	f.sandbox.Matomo.SetFault(sandbox.RefuseCredentials)
	probes := []entry{entryOf(t, vendortest.Purchase()), entryOf(t, pageViewOf(event.Visitor{IP: "203.0.113.7"}))}
	inAnHour := 1 + int(time.Hour/refusalPause)
	for i := range inAnHour {
		require.ErrorContains(t, f.client.send(t.Context(), probes[i%2:][:1]), "token refused")
	}
	assert.Equal(t, inAnHour+1, f.sandbox.Matomo.Stats().Requests, "only the first needs two calls")
	assert.Less(t, inAnHour+1, 20)
}

func TestInvalidEntriesAreCountedAndNotSentAgain(t *testing.T) {
	t.Parallel()
	f := setup(t)
	f.track(vendortest.Purchase())

	again := vendortest.Purchase()
	again.ID = "another event of the same order"
	status := f.track(again)
	assert.Equal(t, map[string]int64{"invalid": 1}, status.Noted, "a repeat, alone")
	assert.Equal(t, 3, f.sandbox.Matomo.Stats().Requests, "a ping tells it from a refused token")

	status = f.Run(func(ctx context.Context) {
		visit := Visit{Page: event.Page{Title: "Home"}, Visitor: event.Visitor{IP: "203.0.113.7"}}
		require.NoError(t, f.client.ReportPageView(ctx, visit))
		require.NoError(t, f.client.ReportGoal(ctx, Goal{Visit: visit, ID: 77}))
	})
	assert.Equal(t, map[string]int64{"invalid": 2}, status.Noted, "an unknown goal")
	assert.Equal(t, 4, f.sandbox.Matomo.Stats().Requests, "the page view has proved the token")
	assert.EqualValues(t, 4, status.Tasks.Delivered)
	assert.Equal(t, 2, f.sandbox.Matomo.Entries.Total())
	assert.Equal(t, breaker.Closed, f.Breaker.Status().State)
}

func TestInvalidOrderIsKeptIfThePingTellsNothing(t *testing.T) {
	t.Parallel()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if body, _ := io.ReadAll(r.Body); strings.Contains(string(body), "ping=1") {
			w.WriteHeader(http.StatusBadRequest)
		}
		_, _ = io.WriteString(w, `{"status":"success","tracked":0,"invalid":1}`)
	}))
	defer server.Close()
	f := setup(t, func(c *Config) { c.URL = server.URL })
	verdict, _ := vendortest.VerdictOf(t, f.client.send(t.Context(), []entry{entryOf(t, vendortest.Purchase())}))
	assert.Equal(t, vendortest.Failed, verdict)
	assert.Empty(t, f.Status().Noted)
}

package manago_test

import (
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"math"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/integrations/manago"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
	"github.com/postlude-dev/postlude/runner"
)

func TestEventBodies(t *testing.T) {
	t.Parallel()
	vendor := vendortest.Record(t, accepted)
	c, rig := underTest.Start(t, demoConfig(vendor.URL))
	last := func(report func(ctx context.Context) error) vendortest.Request {
		rig.Run(func(ctx context.Context) { require.NoError(t, report(ctx)) })
		sent := vendor.Requests()
		return sent[len(sent)-1]
	}

	assertSent(t, last(func(ctx context.Context) error {
		return c.ReportEvent(ctx, manago.Event{
			Email: eleni, Type: manago.EventPurchase, Time: moment, Products: []string{"411", "87"}, Value: 38.4, ExternalID: "A-1009",
		})
	}), "/api/v2/contact/addContactExtEvent", `"email":"eleni@mail.example","forceOptIn":false,"contactEvent":{"date":1790000000000,
		"contactExtEventType":"PURCHASE","products":"411,87","value":38.40,"location":"shop_gr","externalId":"A-1009"}`)

	assertSent(t, last(func(ctx context.Context) error {
		return c.ReportEvent(ctx, manago.Event{Type: manago.EventCart, Email: eleni, CartID: "e-1", Time: moment})
	}), "/api/v2/contact/updateContactExtEvent", `"contactEvent":{"eventId":"e-1","date":1790000000000,
		"contactExtEventType":"CART","products":"","value":0,"location":"shop_gr"}`)

	assertSent(t, last(func(ctx context.Context) error {
		return c.ReportEvents(ctx, []manago.Event{
			{Email: eleni, ContactID: "c-1", Type: manago.EventVisit, Time: moment, Location: "b2b", Details: map[int]string{20: "x"}},
			{Email: eleni, Type: manago.EventReturn, Time: moment, Value: -3 * 19.99},
		})
	}), "/api/v2/contact/addBatchContactExtEvent", `"events":[
		{"contactId":"c-1","contactEvent":{"date":1790000000000,"contactExtEventType":"VISIT","location":"b2b","detail20":"x"}},
		{"email":"eleni@mail.example","contactEvent":{"date":1790000000000,"contactExtEventType":"RETURN","value":-59.97,"location":"shop_gr"}}]`)
}

func TestLongTextIsCutAtCharactersAndProductsAtIDs(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, rig := underTest.Start(t, sandboxConfig(s))
	long := strings.Repeat("ż😀", 2000)
	products := slices.Repeat([]string{"κούπα-01"}, 100) // 57 of them take exactly 512 characters
	rig.Run(func(ctx context.Context) {
		require.NoError(t, c.ReportEvent(ctx, manago.Event{
			Email: eleni, Type: manago.EventOther, Products: products,
			Description: long, ExternalID: long, ShopDomain: long, Details: map[int]string{1: long},
		}))
	})
	require.Empty(t, s.Problems())
	got := s.Manago.Events.All()[0]
	assert.Equal(t, products[:57], got.Products)
	assert.Equal(t, string([]rune(long)[:255]), got.Details[1])

	var raw struct{ ContactEvent struct{ Description string } }
	require.NoError(t, json.Unmarshal(got.Raw, &raw))
	assert.Equal(t, string([]rune(long)[:2048]), raw.ContactEvent.Description)
}

func TestOneBadEventDefersNone(t *testing.T) {
	t.Parallel()
	c, rig := underTest.Start(t, sandboxConfig(vendortest.Sandbox(t)))
	good := manago.Event{Email: eleni, Type: manago.EventVisit}
	for want, change := range map[string]func(*manago.Event){
		"Email or ContactID": func(e *manago.Event) { e.Email = "" },
		"Email must":         func(e *manago.Event) { e.Email = "eleni" },
		"Type":               func(e *manago.Event) { e.Type = "visit" },
		"Products":           func(e *manago.Event) { e.Products = []string{"4,11"} },
		"Value":              func(e *manago.Event) { e.Value = math.NaN() },
		"Location":           func(e *manago.Event) { e.Location = "my shop" },
		"Details":            func(e *manago.Event) { e.Details = map[int]string{0: "x"} },
		"CartID needs":       func(e *manago.Event) { e.CartID = someID },
	} {
		bad := good
		change(&bad)
		require.ErrorContains(t, c.ReportEvents(t.Context(), []manago.Event{good, bad}), want)
	}
	assert.Zero(t, rig.Status().Tasks.Accepted)
}

func visits(contactIDs ...string) []manago.Event {
	var events []manago.Event
	for _, id := range contactIDs {
		events = append(events, manago.Event{ContactID: id, Type: manago.EventVisit})
	}
	return events
}

func TestPartlyAcceptedBatchIsCountedAndNotResent(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, rig := underTest.Start(t, sandboxConfig(s))
	status := rig.Run(func(ctx context.Context) { require.NoError(t, c.ReportEvents(ctx, visits(someID, unknownID, someID))) })
	assert.Equal(t, runner.Counts{Accepted: 3, Delivered: 3}, status.Tasks)
	assert.Equal(t, map[string]int64{"refused_in_batch": 1}, status.Noted)
	assert.Equal(t, 1, s.Manago.Stats().Requests)
	assert.Equal(t, 2, s.Manago.Events.Total())
}

func TestPartlyAcceptedBatchIsNotResentWhateverItsFlag(t *testing.T) {
	t.Parallel()
	for _, answer := range []string{
		`{"success":false,"message":["Bad contact"],"createdAmount":2,"failedAmount":1}`,
		`{"success":false,"message":["Bad contact"],"failedAmount":1}`,
		`{"success":true,"message":[],"failedAmount":1}`,
	} {
		vendor := vendortest.Record(t, answer)
		c, rig := underTest.Start(t, demoConfig(vendor.URL))
		status := rig.Run(func(ctx context.Context) { require.NoError(t, c.ReportEvents(ctx, visits("a", "b", "c"))) })
		assert.Equal(t, map[string]int64{"refused_in_batch": 1}, status.Noted, answer)
		assert.Len(t, vendor.Requests(), 1, answer)
	}
}

func TestRefusedPurchasesAndWhollyRefusedBatchesAreKept(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, rig := underTest.Start(t, sandboxConfig(s))
	rig.Run(func(ctx context.Context) {
		require.NoError(t, c.ReportEvents(ctx, append(visits(unknownID, unknownID),
			manago.Event{ContactID: someID, Type: manago.EventPurchase},
			manago.Event{ContactID: unknownID, Type: manago.EventPurchase})))
	})
	assert.Equal(t, runner.Counts{Accepted: 4, Delivered: 1, Dead: 3}, rig.WaitSettled().Tasks)
	assert.Equal(t, 1, s.Manago.Events.Total())
	assert.Equal(t, breaker.Closed, rig.Breaker.Status().State)
}

func TestReceiptsCarryOneCartThroughItsChanges(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	receipts := make(chan manago.Receipt, 1)
	cfg := sandboxConfig(s)
	cfg.OnReceipt = func(_ context.Context, r manago.Receipt) { receipts <- r }
	c, rig := underTest.Start(t, cfg)
	update := func(cartID string) manago.Receipt {
		rig.Run(func(ctx context.Context) {
			require.NoError(t, c.ReportEvent(ctx, manago.Event{Type: manago.EventCart, Email: eleni, CartID: cartID, Products: []string{"411"}}))
		})
		require.Len(t, receipts, 1)
		return <-receipts
	}

	first := update("")
	assert.Equal(t, manago.Receipt{Email: eleni, EventID: s.Manago.Events.All()[0].ID, EventType: manago.EventCart}, first)
	assert.Equal(t, first, update(first.EventID))
	assert.True(t, s.Manago.Events.All()[1].Update)

	replacement := update(unknownID)
	added := s.Manago.Events.All()[2]
	assert.False(t, added.Update)
	assert.Equal(t, added.ID, replacement.EventID)

	rig.Run(func(ctx context.Context) { require.NoError(t, c.UpsertContact(ctx, manago.Contact{Email: eleni})) })
	assert.Equal(t, manago.Receipt{Email: eleni, ContactID: s.Manago.Contacts.All()[0].ID}, <-receipts)
}

func TestFaultyCallbackRepeatsNoPurchase(t *testing.T) {
	t.Parallel()
	for name, callback := range map[string]func(stuck <-chan struct{}){
		"panics": func(<-chan struct{}) { panic("bug") },
		"hangs":  func(stuck <-chan struct{}) { <-stuck },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) { // The hang lasts until the call's timeout.
				r, err := runner.New(runner.Config{Logger: slog.New(slog.DiscardHandler)})
				require.NoError(t, err)
				var purchases atomic.Int64
				cfg := demoConfig("http://127.0.0.1:1")
				cfg.Transport = vendortest.InMemory(func(w http.ResponseWriter, r *http.Request) {
					body, _ := io.ReadAll(r.Body)
					purchases.Add(int64(strings.Count(string(body), `"PURCHASE"`)))
					_, _ = io.WriteString(w, accepted)
				})
				var called atomic.Bool
				cfg.OnReceipt = func(context.Context, manago.Receipt) {
					called.Store(true)
					callback(t.Context().Done())
				}
				require.NoError(t, underTest.Client(t, r, cfg).Track(t.Context(), vendortest.Prepare(t, vendortest.Purchase())))
				require.NoError(t, r.Shutdown(t.Context()))

				status, err := r.Status(t.Context())
				require.NoError(t, err)
				assert.Equal(t, runner.Counts{Accepted: 1, Delivered: 1}, status.Services[manago.Service].Tasks)
				assert.EqualValues(t, 1, purchases.Load())
				assert.True(t, called.Load())
			})
		})
	}
}

package manago_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/manago"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
	"github.com/postlude-dev/postlude/runner"
)

func TestPurchaseIsOneCallWithContactAndEvent(t *testing.T) {
	t.Parallel()
	vendor := vendortest.Record(t, accepted)
	receipts := make(chan manago.Receipt, 1)
	cfg := demoConfig(vendor.URL)
	cfg.OnReceipt = func(_ context.Context, r manago.Receipt) { receipts <- r }
	c, rig := underTest.Start(t, cfg)
	e := vendortest.Purchase()
	e.Time = time.UnixMilli(1700000000000)
	e.Visitor.Language, e.Visitor.Cookies = "el-GR,en;q=0.8", map[string]string{"smclient": someID, "smevent": someID}
	e.Items = append(e.Items, event.Item{SKU: "a,b"}, event.Item{SKU: "87"})
	rig.Run(func(ctx context.Context) { require.NoError(t, c.Track(ctx, vendortest.Prepare(t, e))) })

	require.Len(t, vendor.Requests(), 1)
	assertSent(t, vendor.Requests()[0], "/api/integration/upsert", `
		"contactUpsertRequest":{"owner":"crm@shop.example",
			"contact":{"email":"eleni@mail.example","name":"Eleni Testaki","phone":"+306900000001","externalId":"5021",
				"address":{"zipCode":"105 58","city":"Athens","country":"GR"}},
			"forceOptIn":false,"forceOptOut":false,"forcePhoneOptIn":false,"forcePhoneOptOut":false,
			"birthday":"19900307","province":"Attica","lang":"el"},
		"addContactExtEventRequest":{"owner":"crm@shop.example","email":"eleni@mail.example",
			"contactEvent":{"date":1700000000000,"contactExtEventType":"PURCHASE","products":"411,87","value":59.90,
				"location":"shop_gr","externalId":"1042","detail1":"Mug,87","detail3":"2/1","detail8":"el","detail9":"EUR"}}`)
	assert.Equal(t, manago.Receipt{Email: eleni, ContactID: "c-1", EventID: "e-1", EventType: manago.EventPurchase, ExternalID: "1042"}, <-receipts)
}

func TestPurchaseWaitsIfOnlyItsContactWasTaken(t *testing.T) {
	t.Parallel()
	c, rig := underTest.Start(t, demoConfig(vendortest.Record(t, `{"success":true,"message":[],"contactId":"c-1"}`).URL))
	status := rig.Run(func(ctx context.Context) {
		require.NoError(t, c.Track(ctx, vendortest.Prepare(t, vendortest.Purchase())))
	})
	assert.Equal(t, runner.Counts{Accepted: 1, Queued: 1}, status.Tasks)
}

func TestTrackMapsEachTypeOrSaysWhyNot(t *testing.T) {
	t.Parallel()
	known := event.Visitor{Email: eleni}
	byCookie := event.Visitor{Cookies: map[string]string{"smclient": someID}}
	cart := []event.Item{{SKU: "411", Price: 19.99, Quantity: 3}}
	for name, tc := range map[string]struct {
		e          event.Event
		want, skip string
	}{
		"sign-up":           {e: event.Event{Type: event.SignUp, Visitor: known}, want: "contact"},
		"lead":              {e: event.Event{Type: event.GenerateLead, Visitor: known}, want: "contact"},
		"login":             {e: event.Event{Type: event.Login, Visitor: known}, want: "LOGIN"},
		"cart":              {e: event.Event{Type: event.AddToCart, Visitor: known, Cart: cart}, want: "CART"},
		"cart by cookie":    {e: event.Event{Type: event.AddToCart, Visitor: byCookie, Cart: cart}, want: "CART"},
		"emptied cart":      {e: event.Event{Type: event.AddToCart, Visitor: known, Cart: []event.Item{}}, want: "CART"},
		"page view":         {e: event.Event{Type: event.PageView}},
		"no cart":           {e: event.Event{Type: event.AddToCart, Visitor: known, Items: cart}, skip: "no_cart"},
		"guest":             {e: event.Event{Type: event.Login}, skip: "no_email"},
		"sign-up by cookie": {e: event.Event{Type: event.SignUp, Visitor: byCookie}, skip: "no_email"},
		"bad cookie":        {e: event.Event{Type: event.Login, Visitor: event.Visitor{Cookies: map[string]string{"smclient": "x"}}}, skip: "no_email"},
		"no consent":        {e: event.Event{Type: event.Login, Visitor: known, Consent: event.Consent{Marketing: new(false)}}, skip: "no_consent"},
		"crawler":           {e: event.Event{Type: event.Login, Visitor: event.Visitor{Email: eleni, UserAgent: "Googlebot/2.1"}}, skip: "crawler"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := vendortest.Sandbox(t)
			c, rig := underTest.Start(t, sandboxConfig(s))
			status := rig.Run(func(ctx context.Context) { require.NoError(t, c.Track(ctx, vendortest.Prepare(t, tc.e))) })

			var got, skip string
			for _, contact := range s.Manago.Contacts.All() {
				got += "contact"
				assert.False(t, contact.OptIn || contact.OptOut || contact.PhoneOptIn || contact.PhoneOptOut)
			}
			for _, e := range s.Manago.Events.All() {
				got += e.Type
				assert.InDelta(t, event.Sum(tc.e.Cart...), e.Value, 0)
			}
			for reason := range status.Skipped {
				skip += reason
			}
			assert.Equal(t, tc.want, got)
			assert.Equal(t, tc.skip, skip)
			assert.Empty(t, s.Problems())
		})
	}
}

func TestPhoneIsInternationalOrLeftOut(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, rig := underTest.StartWith(t, event.Policy{DefaultCountry: "PL"}, sandboxConfig(s))
	for given, want := range map[string]string{"600 100 200": "+48600100200", "0030 690 000 0001": "+306900000001", "12": "", "none": ""} {
		e := event.Event{Type: event.SignUp, Visitor: event.Visitor{Email: eleni, Phone: given}}
		rig.Run(func(ctx context.Context) { require.NoError(t, c.Track(ctx, vendortest.Prepare(t, e))) })
		assert.Equal(t, want, s.Manago.Contacts.Drain()[0].Phone, given)
	}
}

func TestTextArrivesUnchanged(t *testing.T) {
	t.Parallel()
	const text = vendortest.AwkwardText
	s := vendortest.Sandbox(t)
	c, rig := underTest.Start(t, sandboxConfig(s))
	e := vendortest.Purchase()
	e.Visitor.FirstName, e.Visitor.LastName, e.Items[0].Name = text, "", text
	e.Order.ID, e.Items[0].SKU = "../a/b?c&d", `κ/ż?"😀"`
	rig.Run(func(ctx context.Context) { require.NoError(t, c.Track(ctx, vendortest.Prepare(t, e))) })

	require.Empty(t, s.Problems())
	assert.Equal(t, text, s.Manago.Contacts.All()[0].Name)
	got := s.Manago.Events.All()[0]
	assert.Equal(t, text, got.Details[1])
	assert.Equal(t, e.Order.ID, got.ExternalID)
	assert.Equal(t, []string{e.Items[0].SKU}, got.Products)
}

// Each event is queued by another runner, and yet another sends what is left.
func TestBacklogReplaysNoCartAfterItsPurchase(t *testing.T) {
	t.Parallel()
	cookie := map[string]string{"smclient": someID}
	cart := func(sku string, v event.Visitor) event.Event {
		return event.Event{Type: event.AddToCart, Visitor: v, Cart: []event.Item{{SKU: sku}}}
	}
	purchase := func(sku string) event.Event {
		return event.Event{
			Type: event.Purchase, Visitor: event.Visitor{Email: eleni, Cookies: cookie},
			Currency: "EUR", Order: event.Order{ID: sku}, Items: []event.Item{{SKU: sku}},
		}
	}
	backlog := vendortest.NewBacklog(t, manago.Service)
	for _, e := range []event.Event{
		cart("as a guest", event.Visitor{Cookies: cookie}),
		cart("on her phone", event.Visitor{Email: eleni}),
		cart("another's", event.Visitor{Email: "jan@mail.example"}),
		purchase("first order"),
		purchase("second order"),
		cart("outdated", event.Visitor{Email: eleni}),
		cart("current", event.Visitor{Email: eleni, Cookies: cookie}),
	} {
		backlog.Web(func(r *runner.Runner) {
			c := underTest.Client(t, r, manago.Config{Enabled: true})
			require.NoError(t, c.Track(t.Context(), vendortest.Prepare(t, e), runner.Key("the caller's")))
		})
	}
	s := vendortest.Sandbox(t)
	status := backlog.Work(func(r *runner.Runner) { underTest.Client(t, r, sandboxConfig(s)) })

	var arrived []string
	for _, e := range s.Manago.Events.All() {
		arrived = append(arrived, e.Products...)
	}
	assert.ElementsMatch(t, []string{"another's", "first order", "second order", "current"}, arrived)
	assert.Equal(t, map[string]int64{"superseded": 3}, status.Dropped)
}

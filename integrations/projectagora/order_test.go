package projectagora_test

import (
	"context"
	"math"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/projectagora"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
	"github.com/postlude-dev/postlude/runner"
)

func exampleOrder() projectagora.Order {
	return projectagora.Order{
		ID: "A-1009", SessionID: "s-77", Time: time.Date(2026, 9, 21, 13, 20, 0, 0, time.FixedZone("EEST", 3*60*60)),
		Items: []projectagora.OrderItem{{SKU: "411", Quantity: 2, Price: 12, Discount: 2.4, AdID: "display_QWJj"}},
	}
}

func TestOrderBody(t *testing.T) {
	t.Parallel()
	vendor := vendortest.Record(t, `{"orders":[{"id":"A-1009","teamId":"t","adIds":null,"customerId":null}]}`)
	cfg := demoConfig(vendor.URL)
	cfg.GTINPrefix = "demo--"
	c, rig := underTest.Start(t, cfg)
	status := rig.Run(func(ctx context.Context) { require.NoError(t, c.ReportOrder(ctx, exampleOrder())) })
	assert.EqualValues(t, 1, status.Tasks.Delivered)
	assertPosted(t, vendor.Requests()[0], "/v1/orders", `{"orders":[{"id":"A-1009","orderDate":"2026-09-21T10:20:00Z","sessionId":"s-77",
		"orderItems":[{"gtin":"demo--411","quantity":2,"regularUnitPrice":"12.00","totalOrderItemPriceAfterDiscounts":"21.60","adId":"display_QWJj"}]}]}`)
}

func TestTrackedPurchaseBecomesAnOrder(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, rig := underTest.Start(t, sandboxConfig(s))
	e := vendortest.Purchase()
	e.Time, e.Order.ID, e.Order.Discount = time.Unix(1700000000, 0).UTC(), "../a/b?c", 10
	e.Visitor.ID = `σ&"ż"😀`
	e.Items = []event.Item{
		{SKU: "411", Price: 19.99, Quantity: 3, AdID: "banner_QQ=="},
		{SKU: "412", Price: 20, AdID: "banner_QQ=="},
		{SKU: vendortest.AwkwardText, Price: 10.015, Quantity: 2, AdID: "display_QQ%3D%3D"},
	}
	rig.Run(func(ctx context.Context) { require.NoError(t, c.Track(ctx, vendortest.Prepare(t, e))) })

	require.Empty(t, s.Problems())
	got := s.ProjectAgora.Orders.All()[0]
	assert.Equal(t, sandbox.ProjectAgoraOrder{ID: e.Order.ID, SessionID: e.Visitor.ID, Time: e.Time, Raw: got.Raw, Items: []sandbox.Item{
		{SKU: "411", Price: 19.99, Quantity: 3, Total: 53.97, AdID: "banner_QQ=="},
		{SKU: "412", Price: 20, Quantity: 1, Total: 18},
		{SKU: vendortest.AwkwardText, Price: 10.015, Quantity: 2, Total: 18.03},
	}}, got)
}

func TestTrackSaysWhyItSentNothing(t *testing.T) {
	t.Parallel()
	c, rig := underTest.Start(t, sandboxConfig(vendortest.Sandbox(t)))
	for _, change := range []func(*event.Event){
		func(e *event.Event) { e.Type = event.BeginCheckout },
		func(e *event.Event) { e.Visitor.ID = "" },
		func(e *event.Event) { e.Items = nil },
		func(e *event.Event) { e.Consent.Marketing = new(false) },
		func(e *event.Event) { e.Visitor.UserAgent = "Googlebot/2.1" },
	} {
		e := vendortest.Purchase()
		change(&e)
		require.NoError(t, c.Track(t.Context(), vendortest.Prepare(t, e)))
	}
	assert.Equal(t, map[string]int64{"no_visitor_id": 1, "no_items": 1, "no_consent": 1, "crawler": 1}, rig.Status().Skipped)
	assert.Zero(t, rig.Status().Tasks.Accepted)
}

func TestBadOrderIsNamed(t *testing.T) {
	t.Parallel()
	c, _ := underTest.Start(t, sandboxConfig(vendortest.Sandbox(t)))
	for want, change := range map[string]func(*projectagora.Order){
		"ID":                func(o *projectagora.Order) { o.ID = "" },
		"SessionID":         func(o *projectagora.Order) { o.SessionID = "" },
		"Items must":        func(o *projectagora.Order) { o.Items = nil },
		"Items[0].SKU":      func(o *projectagora.Order) { o.Items[0].SKU = "" },
		"Items[0].Quantity": func(o *projectagora.Order) { o.Items[0].Quantity = -1 },
		"Items[0].Price":    func(o *projectagora.Order) { o.Items[0].Price = math.NaN() },
		"Items[0].Discount": func(o *projectagora.Order) { o.Items[0].Discount = 24.01 },
	} {
		o := exampleOrder()
		change(&o)
		require.ErrorContains(t, c.ReportOrder(t.Context(), o), want)
	}
}

func TestRejectedOrderKeepsTheVendorsReason(t *testing.T) {
	t.Parallel()
	refusal := `{"message":"Invalid orders","additionalInfo":[{"code":"X","message":"unknown product"}]}`
	c, rig := underTest.Start(t, demoConfig(vendortest.Answering(t, http.StatusBadRequest, refusal)))
	rig.Run(func(ctx context.Context) { require.NoError(t, c.ReportOrder(ctx, exampleOrder())) })
	assert.Equal(t, "HTTP 400: rejected: Invalid orders; unknown product", rig.DeadLetters()[0].Message)
	assert.Equal(t, breaker.Closed, rig.Breaker.Status().State)
}

func TestNothingSupersedesAnOrder(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, rig := underTest.Start(t, sandboxConfig(s))
	rig.Run(func(ctx context.Context) {
		require.NoError(t, c.ReportOrder(ctx, exampleOrder(), runner.Key("s-77")))
		require.NoError(t, c.Track(ctx, vendortest.Prepare(t, vendortest.Purchase()), runner.Key("s-77")))
		require.NoError(t, c.ReportClick(ctx, "display_QQ==", runner.Key("s-77")))
	})
	assert.Equal(t, 2, s.ProjectAgora.Orders.Total())
}

package advisable_test

import (
	"context"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/advisable"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
	"github.com/postlude-dev/postlude/runner"
)

func interactions(s *sandbox.Sandbox) []sandbox.AdvisableInteraction {
	all := s.Advisable.Interactions.Drain()
	for i := range all {
		all[i].Raw = nil
	}
	return all
}

func TestTrackMapsEachType(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, rig := underTest.Start(t, sandboxConfig(s))
	track := func(kind event.Type) {
		e := vendortest.Purchase()
		e.Type, e.Time, e.Rating = kind, moment, new(4.5)
		e.Items[0].SKU, e.Items[0].RecommendationID = vendortest.AwkwardText, "r-93"
		rig.Run(func(ctx context.Context) { require.NoError(t, c.Track(ctx, vendortest.Prepare(t, e))) })
	}
	for kind, want := range map[event.Type]sandbox.AdvisableInteraction{
		event.ViewItem:      {Kind: "views"},
		event.AddToCart:     {Kind: "cart-additions", Price: 29.95, Quantity: 2},
		event.AddToWishlist: {Kind: "bookmarks"},
		event.RateItem:      {Kind: "ratings", Rating: 4.5},
		event.Purchase:      {Kind: "purchases", Price: 29.95, Quantity: 2},
	} {
		track(kind)
		want.UserID, want.ItemID, want.RecommendationID, want.Time = "5021", vendortest.AwkwardText, "r-93", moment
		assert.Equal(t, []sandbox.AdvisableInteraction{want}, interactions(s))
	}
	for _, kind := range []event.Type{event.SignUp, event.PageView, event.Search, event.BeginCheckout, event.Login, event.GenerateLead} {
		track(kind)
	}
	assert.Equal(t, []sandbox.AdvisableUser{{ID: "5021", Name: "Eleni Testaki"}}, s.Advisable.Users.All())
	assert.Empty(t, interactions(s))
	assert.Empty(t, rig.Status().Skipped)
	assert.Empty(t, s.Problems())
}

func TestTrackSaysWhyItSentNothing(t *testing.T) {
	t.Parallel()
	c, rig := underTest.Start(t, sandboxConfig(vendortest.Sandbox(t)))
	for _, change := range []func(*event.Event){
		func(e *event.Event) { e.Visitor.UserID = "" },
		func(e *event.Event) { e.Items = nil },
		func(e *event.Event) { e.Type = event.RateItem },
		func(e *event.Event) { e.Consent.Marketing = new(false) },
		func(e *event.Event) { e.Visitor.UserAgent = "Googlebot/2.1" },
	} {
		e := vendortest.Purchase()
		change(&e)
		require.NoError(t, c.Track(t.Context(), vendortest.Prepare(t, e)))
	}
	assert.Equal(t, map[string]int64{"no_user_id": 1, "no_items": 1, "no_rating": 1, "no_consent": 1, "crawler": 1}, rig.Status().Skipped)
	assert.Zero(t, rig.Status().Tasks.Accepted)
}

func TestRetryOfOneLineRepeatsNoOther(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	rig := vendortest.New(t, advisable.Service, breaker.Settings{Threshold: 100})
	c := underTest.Client(t, rig.Runner, sandboxConfig(s))
	e := vendortest.Purchase()
	e.ID, e.Time, e.Order.Discount = strings.Repeat("ż", 128), moment, 3.4
	e.Items = []event.Item{{SKU: "411", Price: 12, Quantity: 2}, {SKU: "POISON", Price: 10}}

	s.Advisable.SetPoison("POISON")
	status := rig.Run(func(ctx context.Context) {
		require.NoError(t, c.Track(ctx, vendortest.Prepare(t, e), runner.Key("the caller's")))
	})
	assert.EqualValues(t, 1, status.Tasks.Delivered)
	s.Advisable.SetPoison("")
	rig.WaitDelivered(2)

	assert.Equal(t, []sandbox.AdvisableInteraction{
		{Kind: "purchases", UserID: "5021", ItemID: "411", Time: moment, Price: 10.8, Quantity: 2},
		{Kind: "purchases", UserID: "5021", ItemID: "POISON", Time: moment, Price: 9, Quantity: 1},
	}, interactions(s))
}

func TestItemsOfOneEventDoNotSupersedeEachOther(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, rig := underTest.Start(t, sandboxConfig(s))
	e := vendortest.Purchase()
	e.Type, e.Items = event.AddToCart, []event.Item{{SKU: "411"}, {SKU: "87"}}
	rig.Run(func(ctx context.Context) {
		require.NoError(t, c.Track(ctx, vendortest.Prepare(t, e), runner.Key("s-77")))
	})
	assert.Equal(t, 2, s.Advisable.Interactions.Total())
}

package manago_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/integrations"
	"github.com/postlude-dev/postlude/integrations/manago"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

func TestRecommendationsTakeTheirSubjectFromTheRightCookie(t *testing.T) {
	t.Parallel()
	vendor := vendortest.Record(t, `{"productIds":[411,"87"]}`)
	c, rig := underTest.Start(t, demoConfig(vendor.URL))
	req := httptest.NewRequest(http.MethodGet, "/", nil)
	req.Header.Set("Cookie", "smuuid=browser-1; smclient="+someID)
	rig.Serve(req, func(ctx context.Context) {
		for _, got := range []integrations.Answer[[]string]{
			c.LastViewed(ctx, ""), c.PurchasedByContact(ctx, ""), c.PurchasedTogether(ctx, "../4?"), c.MostPurchased(ctx), c.LastViewed(ctx, "given"),
		} {
			assert.Equal(t, integrations.Answer[[]string]{Value: []string{"411", "87"}}, got)
		}
	})
	assert.Equal(t, "no_contact", c.LastViewed(t.Context(), "").Skipped)
	assert.Equal(t, "no_contact", c.PurchasedByContact(t.Context(), "").Skipped)
	assert.Equal(t, "no_items", c.PurchasedTogether(t.Context(), "").Skipped)

	sent := vendor.Requests()
	require.Len(t, sent, 5)
	assertSent(t, sent[0], "/api/recommendation/lastViewed", `"shopName":"shop_gr","contactUuid":"browser-1"`)
	assertSent(t, sent[1], "/api/recommendation/purchasedByContact", `"shopName":"shop_gr","smClient":"`+someID+`"`)
	assertSent(t, sent[2], "/api/recommendation/purchasedTogether", `"shopName":"shop_gr","productId":"../4?"`)
	assertSent(t, sent[3], "/api/recommendation/mostPurchased", `"shopName":"shop_gr"`)
	assertSent(t, sent[4], "/api/recommendation/lastViewed", `"shopName":"shop_gr","contactUuid":"given"`)

	vendor.Answer(http.StatusOK, `{"success":false,"message":["No such shop"]}`)
	require.ErrorContains(t, c.MostPurchased(t.Context()).Err, "No such shop")
	assert.Equal(t, breaker.Closed, rig.Breaker.Status().State)
}

func TestOutageLeavesRecommendationsStaleAndContactsUnknown(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, rig := underTest.Start(t, sandboxConfig(s))
	ctx := t.Context()
	assert.Zero(t, c.HasContact(ctx, eleni))
	rig.Run(func(ctx context.Context) { require.NoError(t, c.UpsertContact(ctx, manago.Contact{Email: eleni})) })
	assert.Equal(t, manago.ContactMatch{Found: true, ID: s.Manago.Contacts.All()[0].ID}, c.HasContact(ctx, eleni).Value)
	fresh := c.LastViewed(ctx, "hers")
	require.Len(t, fresh.Value, 4)

	s.Manago.SetFault(sandbox.RefuseCredentials)
	stale := c.LastViewed(ctx, "hers")
	require.ErrorContains(t, stale.Err, "credentials refused")
	assert.Equal(t, integrations.Answer[[]string]{Value: fresh.Value, Stale: true, Err: stale.Err}, stale)
	assert.Empty(t, c.LastViewed(ctx, "his").Value)
	assert.Empty(t, c.PurchasedByContact(ctx, "hers").Value)

	contact := c.HasContact(ctx, eleni)
	require.ErrorIs(t, contact.Err, breaker.ErrOpen)
	assert.Zero(t, contact.Value)
	assert.Empty(t, s.Problems())
}

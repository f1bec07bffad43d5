package projectagora_test

import (
	"context"
	"encoding/json"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/integrations"
	"github.com/postlude-dev/postlude/integrations/projectagora"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

var (
	sponsored = projectagora.AdRequest{Placement: projectagora.SponsoredProducts, MaxAds: 3, SessionID: "s-77"}
	banners   = projectagora.AdRequest{Placement: projectagora.BannerHome, MaxAds: 2, ContentStandardID: "std", SlotIDs: []string{"top", "side"}}
	expiry    = time.Date(2026, 9, 21, 10, 15, 0, 123456789, time.UTC)
)

func TestProductAdsOnTheWire(t *testing.T) {
	t.Parallel()
	vendor := vendortest.Record(t,
		`{"ads":[{"id":"display_QWJj","gtin":"demo--411","expiry":"2026-09-21T10:15:00.123456789Z","position":1}],"banners":[]}`)
	c, _ := underTest.Start(t, demoConfig(vendor.URL))
	req := sponsored
	req.Filters = [][]string{{"taxonomy:Care>Face>Serums"}}
	wait := c.StartAds(t.Context(), req)
	req.Filters[0][0] = "changed while the call is under way"

	assert.Equal(t, integrations.Answer[projectagora.Ads]{Value: projectagora.Ads{
		Products: []projectagora.ProductAd{{ID: "display_QWJj", SKU: "411", Position: 1, Expiry: expiry}},
	}}, wait())
	assertPosted(t, vendor.Requests()[0], "/v1/ads/generate",
		`{"catalogId":"cat-1","placement":"sponsoredproducts","maxNumberOfAds":3,"sessionId":"s-77","productFilters":[["taxonomy:Care>Face>Serums"]]}`)
}

func TestBannersAndOlderFormsOnTheWire(t *testing.T) {
	t.Parallel()
	vendor := vendortest.Record(t, `{"memoryToken":"next",
		"ads":[{"id":"a","gtin":"other--1","expiry":"","discount":{"amount":1.5,"minPrice":"10","maxPerCustomer":2}}],
		"banners":[{"id":"b","contentStandardId":"std","slotId":"top","imageUrl":"i","linkUrl":"l","altText":"alt","text":"t",
			"gtins":["demo--4--1"],"expiry":"2026-09-21T10:15:00.123456789Z","tags":{"a":1}}]}`)
	c, _ := underTest.Start(t, demoConfig(vendor.URL))
	got := c.Ads(t.Context(), projectagora.AdRequest{
		PageType: "Home", MaxAds: 1, CustomerID: "5021", SearchTerm: vendortest.AwkwardText, MemoryToken: "last",
		ContentStandardID: "std", SlotIDs: []string{"top"},
	})
	assert.Equal(t, projectagora.Ads{
		MemoryToken: "next",
		Products:    []projectagora.ProductAd{{ID: "a", SKU: "other--1", Discount: projectagora.Discount{Amount: 1.5, MinPrice: 10, MaxPerCustomer: 2}}},
		Banners: []projectagora.Banner{{
			ID: "b", ContentStandardID: "std", SlotID: "top", ImageURL: "i", LinkURL: "l", AltText: "alt", Text: "t",
			SKUs: []string{"4--1"}, Expiry: expiry, Tags: json.RawMessage(`{"a":1}`),
		}},
	}, got.Value)
	term, err := json.Marshal(vendortest.AwkwardText)
	require.NoError(t, err)
	assertPosted(t, vendor.Requests()[0], "/v1/ads/generate", `{"catalogId":"cat-1","pageType":"Home","maxNumberOfAds":1,
		"customerId":"5021","searchTerm":`+string(term)+`,"memoryToken":"last","contentStandardId":"std","bannerSlotIds":["top"]}`)
}

func TestBannerXOnTheWire(t *testing.T) {
	t.Parallel()
	const banner = `{"citrusAdId":"x","citrusExpiry":"2026-09-21T10:15:00.123456789Z","headingText":"h","bannerText":"t","ctaText":"go",
		"ctaLink":"l","heroImage":"hero","backgroundImage":"bg","gtins":["demo--411"],"position":1,"backgroundColour":"#fff"}`
	vendor := vendortest.Record(t, `{"ads":[{"contentStandardId":"std","slotId":"top","banners":[`+banner+`]},{"slotId":"side","banners":[]}]}`)
	c, _ := underTest.Start(t, demoConfig(vendor.URL))
	assert.Equal(t, []projectagora.BannerX{{
		ID: "x", ContentStandardID: "std", SlotID: "top", Position: 1, Heading: "h", Text: "t", CTAText: "go", CTALink: "l",
		HeroImage: "hero", BackgroundImage: "bg", SKUs: []string{"411"}, Expiry: expiry, Raw: json.RawMessage(banner),
	}}, c.BannerX(t.Context(), banners).Value)
	assertPosted(t, vendor.Requests()[0], "/v1/ads/bannerx", `{"catalogId":"cat-1","placement":"banner-home","maxNumberOfAds":4,
		"contentStandardId":"std","bannerSlotIds":[{"slotId":"top","maxNumberOfAds":2},{"slotId":"side","maxNumberOfAds":2}]}`)
}

func TestAdsFallAwayInAnOutage(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, _ := underTest.Start(t, sandboxConfig(s))
	ctx := t.Context()
	first := c.Ads(ctx, sponsored).Value
	require.Len(t, first.Products, 3)
	nextPage := sponsored
	nextPage.MemoryToken = first.MemoryToken
	assert.NotEqual(t, first.Products[0].SKU, c.Ads(ctx, nextPage).Value.Products[0].SKU)
	assert.Len(t, c.Ads(ctx, banners).Value.Banners, 2)
	assert.Len(t, c.StartBannerX(ctx, banners)().Value, 4)
	assert.Empty(t, s.Problems())

	s.ProjectAgora.SetFault(sandbox.ServerError)
	failed := c.Ads(ctx, sponsored)
	require.ErrorContains(t, failed.Err, "projectagora: HTTP 500")
	assert.Equal(t, integrations.Answer[projectagora.Ads]{Err: failed.Err}, failed)
	refused := c.BannerX(ctx, banners)
	require.ErrorIs(t, refused.Err, breaker.ErrOpen)
	assert.Empty(t, refused.Value)
	assert.Equal(t, 5, s.ProjectAgora.Stats().Requests)
}

func TestHungAdServerIsLeftAtTheDefaultTimeout(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	cfg := sandboxConfig(s)
	cfg.LookupTimeout = 0
	c, _ := underTest.Start(t, cfg)
	s.ProjectAgora.SetFault(sandbox.Hang)
	require.ErrorIs(t, c.Ads(t.Context(), sponsored).Err, context.DeadlineExceeded)
}

func TestBadRequestForAdsLeavesTheBreakerClosed(t *testing.T) {
	t.Parallel()
	vendor := vendortest.Record(t, "")
	c, rig := underTest.Start(t, demoConfig(vendor.URL))
	ctx := t.Context()
	require.ErrorContains(t, c.Ads(ctx, projectagora.AdRequest{MaxAds: 1}).Err, "Placement")
	require.ErrorContains(t, c.Ads(ctx, projectagora.AdRequest{Placement: "p"}).Err, "MaxAds")
	require.ErrorContains(t, c.Ads(ctx, projectagora.AdRequest{Placement: "p", MaxAds: 1, SlotIDs: []string{"top"}}).Err, "ContentStandardID")
	require.ErrorContains(t, c.BannerX(ctx, sponsored).Err, "SlotIDs")
	assert.Empty(t, vendor.Requests())

	vendor.Answer(http.StatusBadRequest, `"catalogId must be set"`)
	require.EqualError(t, c.Ads(ctx, sponsored).Err, "projectagora: HTTP 400: rejected: catalogId must be set")
	vendor.Answer(http.StatusNotFound, "not for raw-key")
	require.ErrorContains(t, c.BannerX(ctx, banners).Err, "not for [redacted]")
	assert.Equal(t, breaker.Closed, rig.Breaker.Status().State)
}

package sandbox_test

import (
	"encoding/base64"
	"net/http"
	"net/url"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
)

const (
	agoraOrders = `{"orders":[{"id":"A-1009","orderDate":"2026-12-21T10:46:40Z","sessionId":"s-77","orderItems":[
		{"gtin":"sandbox--411","quantity":2,"regularUnitPrice":"12.00","totalOrderItemPriceAfterDiscounts":21.6,"adId":"display_QWJj"}]}]}`
	agoraAds = `{"catalogId":"sandbox-catalog","placement":"sponsoredproducts","maxNumberOfAds":2,"sessionId":"s-77"}`
)

func agoraRequest(s *sandbox.Sandbox, method, path, body string) request {
	env := s.Env()
	return request{method, env["APP_PROJECT_AGORA_URL"] + "/v1" + path, body,
		map[string]string{"Authorization": "Basic " + env["APP_PROJECT_AGORA_API_KEY"]}}
}

type agoraAdsReply struct {
	Ads []struct {
		ID, GTIN, SlotID string
		Expiry           time.Time
		Banners          []struct{ CitrusAdID string }
	}
	Banners     []struct{ SlotID, ImageURL string }
	MemoryToken string
}

func TestAgoraTakesAnOrder(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{})
	find := agoraRequest(s, http.MethodGet, "/orders/A-1009", "")
	assert.Equal(t, http.StatusNotFound, find.send(t).status)

	const echo = `{"id":"A-1009","teamId":"sandbox-team","orderDate":"2026-12-21T10:46:40Z","sessionId":"s-77","adIds":null,"customerId":null,
		"orderItems":[{"gtin":"sandbox--411","quantity":2,"regularUnitPrice":12,"totalOrderItemPriceAfterDiscounts":21.6}]}`
	assert.JSONEq(t, `{"orders":[`+echo+`]}`, agoraRequest(s, http.MethodPost, "/orders", agoraOrders).send(t).body)
	assert.JSONEq(t, echo, find.send(t).body)

	orders := s.ProjectAgora.Orders.All()
	require.Len(t, orders, 1)
	orders[0].Raw = nil
	assert.Equal(t, sandbox.ProjectAgoraOrder{
		ID: "A-1009", SessionID: "s-77", Time: now,
		Items: []sandbox.Item{{SKU: "411", Price: 12, Quantity: 2, Total: 21.6, AdID: "display_QWJj"}},
	}, orders[0])
	assert.Empty(t, s.Problems())
}

func TestAgoraRefusesBadRequests(t *testing.T) {
	t.Parallel()
	const orders, ads = "/orders", "/ads/generate"
	for _, c := range []struct{ path, from, to, want string }{
		{orders, "10:46:40Z", "10:46:40", "orderDate must be a full ISO 8601 time"},
		{orders, `"sessionId":"s-77",`, "", "sessionId must be set"},
		{orders, `"quantity":2`, `"quantity":1.5`, "quantity has the wrong type"},
		{orders, "12.00", "12,00", "regularUnitPrice has the wrong type"},
		{orders, "display_QWJj", "display_QQ%3D%3D", "adId is malformed"},
		{ads, `"catalogId":"sandbox-catalog",`, "", `"catalogId must be set"`},
		{ads, "sponsoredproducts", "search", `"placement must be one of `},
		{ads, "{", `{"productFilters":["taxonomy:A"],`, `"productFilters has the wrong type"`},
		{ads, "{", `{"bannerSlotIds":["top"],`, `"contentStandardId must be set"`},
	} {
		t.Run(c.want, func(t *testing.T) {
			t.Parallel()
			s := start(t, sandbox.Config{})
			body := map[string]string{orders: agoraOrders, ads: agoraAds}[c.path]
			got := agoraRequest(s, http.MethodPost, c.path, edit(t, body, c.from, c.to)).send(t)
			assert.Equal(t, http.StatusBadRequest, got.status)
			assert.Contains(t, got.body, c.want)
			assert.Contains(t, got.header.Get("Content-Type"), map[string]string{orders: "application/json", ads: "text/plain"}[c.path])
			assert.Equal(t, sandbox.Stats{Requests: 1, Refused: 1}, s.ProjectAgora.Stats())
		})
	}
}

func TestAgoraWantsItsKeyUnencoded(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{})
	r := agoraRequest(s, http.MethodPost, "/orders", agoraOrders)
	r.header["Authorization"] = "Basic " + base64.StdEncoding.EncodeToString([]byte(s.Env()["APP_PROJECT_AGORA_API_KEY"]+":"))
	assert.Equal(t, http.StatusUnauthorized, r.send(t).status)
	assert.Equal(t, []string{"project_agora: missing or wrong credentials"}, s.Problems())
}

func TestAgoraServesAdsAndCountsThem(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{Products: []string{"a", "b", "c"}})
	first := decode[agoraAdsReply](t, agoraRequest(s, http.MethodPost, "/ads/generate", agoraAds).send(t))
	again := edit(t, agoraAds, "{", `{"memoryToken":"`+first.MemoryToken+`",`)
	second := decode[agoraAdsReply](t, agoraRequest(s, http.MethodPost, "/ads/generate", again).send(t))
	require.Len(t, first.Ads, 2)
	require.Len(t, second.Ads, 1)
	assert.ElementsMatch(t, []string{"sandbox--a", "sandbox--b", "sandbox--c"}, []string{first.Ads[0].GTIN, first.Ads[1].GTIN, second.Ads[0].GTIN})
	assert.True(t, first.Ads[0].Expiry.After(now))

	id := first.Ads[0].ID
	report := func(path string) int {
		return request{method: http.MethodGet, url: s.ProjectAgora.URL() + "/v1/resource/" + path}.send(t).status
	}
	assert.Equal(t, http.StatusOK, report("first-i/"+id))
	assert.Equal(t, http.StatusOK, report("second-c/"+id))
	assert.Equal(t, http.StatusBadRequest, report("first-i/"+url.QueryEscape(id)))
	assert.Equal(t, []string{id}, s.ProjectAgora.Impressions.All())
	assert.Equal(t, []string{id}, s.ProjectAgora.Clicks.All())
}

func TestAgoraServesBothKindsOfBanner(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{})
	ask := func(path, slot string) reply {
		body := edit(t, agoraAds, `"sponsoredproducts"`, `"banner-home","contentStandardId":"cs","bannerSlotIds":[`+slot+`]`)
		return agoraRequest(s, http.MethodPost, "/ads/"+path, body).send(t)
	}

	banners := decode[agoraAdsReply](t, ask("generate", `"top"`)).Banners
	require.Len(t, banners, 1)
	assert.Equal(t, "top", banners[0].SlotID)
	assert.Contains(t, request{method: http.MethodGet, url: banners[0].ImageURL}.send(t).body, "<svg")

	slots := decode[agoraAdsReply](t, ask("bannerx", `{"slotId":"side","maxNumberOfAds":2}`)).Ads
	require.Len(t, slots, 1)
	assert.Equal(t, "side", slots[0].SlotID)
	require.Len(t, slots[0].Banners, 2)
	assert.NotEqual(t, slots[0].Banners[0].CitrusAdID, slots[0].Banners[1].CitrusAdID)
	assert.Equal(t, http.StatusBadRequest, ask("bannerx", `"side"`).status)
}

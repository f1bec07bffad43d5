package admin

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/integrations/sandbox"
)

func withFakeVendors(t *testing.T, cfg Config) (*fixture, *sandbox.Sandbox) {
	t.Helper()
	fakes, err := sandbox.Start(sandbox.Config{})
	require.NoError(t, err)
	t.Cleanup(func() { fakes.Close() })
	vars := fakes.Env()
	vars["APP_DEFERRED_TASK_DATA_DIR"], vars["APP_CB_DEFAULT_COOLDOWN_SECONDS"] = t.TempDir(), "600"
	for _, vendor := range []string{"MANAGO", "PROJECT_AGORA", "ADVISABLE_AI"} {
		vars["APP_"+vendor+"_LOOKUP_TIMEOUT_SECONDS"] = "60"
	}
	loaded, err := config.Load(vars)
	require.NoError(t, err)
	return newFixture(t, cfg, func(c *config.Config) { loaded.Logger = c.Logger; *c = *loaded }), fakes
}

func (f *fixture) lookup(name, query string) gjson.Result {
	f.t.Helper()
	a := f.send("POST /v1/lookups/"+name, query)
	require.Equal(f.t, http.StatusOK, a.status, a.body)
	return gjson.Parse(a.body)
}

var allLookups = Config{Lookups: []string{"project_agora", "manago", "advisable_ai"}}

func TestEveryLookupAnswers(t *testing.T) {
	t.Parallel()
	f, fakes := withFakeVendors(t, allLookups)
	const (
		shopper = `"visitor":{"id":"v-1","user_id":7,"cookies":{"smuuid":"17f-1","smclient":"0b9d6f0e-51c2-4a77-9e35-6c1d2f8a4b10"}}`
		slots   = `{"placement":"banner-home","count":1,"content_standard_id":"cs","slot_ids":["top"],` + shopper + `}`
	)
	for _, c := range [][3]string{
		{"project_agora/ads", `{"placement":"sponsoredproducts","count":"2",` + shopper + `}`, "products.1.sku"},
		{"project_agora/ads", slots, "banners.0.image_url"},
		{"project_agora/banner_x", slots, "banners.0.parts.headingText"},
		{"manago/last_viewed", `{` + shopper + `}`, "ids.0"},
		{"manago/purchased_by_contact", `{` + shopper + `}`, "ids.0"},
		{"manago/purchased_together", `{"item_id":411}`, "ids.0"},
		{"manago/most_purchased", `[]`, "ids.0"},
		{"advisable_ai/items_to_user", `{` + shopper + `}`, "recommendation_id"},
		{"advisable_ai/items_to_item", `{"item_id":"411","count":5}`, "ids.4"},
		{"advisable_ai/bought_together", `{"item_ids":[411,"412"]}`, "ids.0"},
		{"advisable_ai/categories", `{` + shopper + `}`, "ids.0"},
		{"advisable_ai/popular", ``, "ids.0"},
	} {
		got := f.lookup(c[0], c[1])
		assert.NotEmpty(t, got.Get(c[2]).Str, "%s: %s", c[0], got)
	}
	id := f.lookup("advisable_ai/popular", "").Get("recommendation_id").Raw
	assert.NotEmpty(t, f.lookup("advisable_ai/more", `{"recommendation_id":`+id+`}`).Get("ids.0").Str)
	assert.Empty(t, fakes.Problems())

	assert.Equal(t, "crawler", f.lookup("manago/most_purchased", `{"visitor":{"user_agent":"Googlebot/2.1"}}`).Get("skipped").Str)
	assert.Equal(t, "no_contact", f.lookup("manago/last_viewed", `{"consent":{"marketing":false},`+shopper+`}`).Get("skipped").Str)
	assert.Equal(t, "no_user_id", f.lookup("advisable_ai/items_to_user", `{"consent":{"marketing":0},`+shopper+`}`).Get("skipped").Str)
}

func TestALookupInAnOutageIsStaleOrEmpty(t *testing.T) {
	t.Parallel()
	f, fakes := withFakeVendors(t, allLookups)
	good := f.lookup("manago/most_purchased", "").Get("ids").Raw
	fakes.Manago.SetFault(sandbox.ServerError)
	for _, cause := range []string{"failed", "failed", "failed", "CIRCUIT-OPEN"} {
		assert.Equal(t, `[`+good+`,true,"`+cause+`"]`, f.lookup("manago/most_purchased", "").Get("[ids,stale,error]").Raw)
	}
	assert.JSONEq(t, `{"ids":[],"recommendation_id":"","products":[],"banners":[],"memory_token":"","stale":false,"skipped":"","error":"CIRCUIT-OPEN"}`,
		f.lookup("manago/purchased_together", `{"item_id":1}`).Raw)
	assert.Equal(t, 4, fakes.Manago.Stats().Requests)
}

func TestALookupThatIsRefusedNamesTheCause(t *testing.T) {
	t.Parallel()
	f, fakes := withFakeVendors(t, Config{Lookups: []string{"manago", "project_agora"}})
	for _, c := range []struct {
		name, query string
		status      int
		cause       string
	}{
		{"advisable_ai/popular", ``, 404, "APP_WORKER_LOOKUPS lists manago, project_agora"},
		{"manago/has_contact", ``, 404, "manago has last_viewed"},
		{"project_agora/ads", `{"count":1}`, 400, "placement is required"},
		{"project_agora/banner_x", `{"placement":"p","count":1}`, 400, "slot_ids"},
		{"manago/purchased_together", `{"item":1}`, 400, "unknown field"},
		{"manago/purchased_together", `{"item_id":[1]}`, 400, "item_id has a value of the wrong kind"},
		{"manago/most_purchased", `{"consent":false}`, 400, "consent must be an object"},
	} {
		a := f.send("POST /v1/lookups/"+c.name, c.query)
		assert.Equal(t, c.status, a.status, c.name)
		assert.Contains(t, a.body, c.cause)
	}
	assert.Zero(t, fakes.Manago.Stats().Requests+fakes.ProjectAgora.Stats().Requests)
	_, err := New(f.app, Config{Lookups: []string{"meta"}})
	assert.ErrorContains(t, err, "advisable_ai, manago, project_agora")
}

package ga4_test

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/ga4"
	"github.com/postlude-dev/postlude/integrations/ga4/ga4test"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
	"github.com/postlude-dev/postlude/runner"
)

func serve(t *testing.T, vendor http.Handler) map[string]string {
	t.Helper()
	server := httptest.NewServer(vendor)
	t.Cleanup(server.Close)
	return ga4test.Env(server.URL)
}

func start(t *testing.T, vars map[string]string) *postlude.App {
	t.Helper()
	cfg, err := config.Load(vars)
	require.NoError(t, err)
	cfg.DataDir, cfg.Logger = "", slog.New(slog.DiscardHandler)
	vendortest.BePatient(&cfg.Runner)
	app, err := postlude.New(t.Context(), cfg)
	require.NoError(t, err)
	t.Cleanup(func() { _ = app.Shutdown(context.Background()) })
	return app
}

// track returns the hits that events in JSON make.
func track(t *testing.T, events ...string) []json.RawMessage {
	t.Helper()
	fake := new(ga4test.Fake)
	app := start(t, serve(t, fake))
	for _, given := range events {
		var e event.Event
		require.NoError(t, json.Unmarshal([]byte(given), &e))
		require.NoError(t, app.Track(t.Context(), e))
	}
	require.NoError(t, app.Shutdown(t.Context()))
	assert.Empty(t, fake.Problems())
	return fake.Hits()
}

func TestPurchaseArrives(t *testing.T) {
	t.Parallel()
	at := time.Now().Add(-time.Hour).Unix()
	for _, session := range []string{"GS1.1.1797849000.3.1.1797849900.0.0.0", "GS2.1.s1797849000$o3$g1", "GS2.1.o3$s1797849000$g1"} {
		hits := track(t, fmt.Sprintf(`{"type":"purchase","time":%d,"currency":"EUR","consent":{"marketing":false},"properties":{"gift wrap":true,"seats":3,"value":1},
			"order":{"id":1042,"total":64.9,"shipping":5,"tax":11.59},"items":[{"sku":411,"price":29.95,"quantity":2,"categories":["Home","Kitchen"]}],
			"visitor":{"user_id":5021,"ip":"203.0.113.7","cookies":{"_ga":"GA1.1.482910375.1797840000","_ga_SANDBOX1":%q,"_ga_OTHER":"GS1.1.5.1"}}}`, at, session))
		require.Len(t, hits, 1)
		assert.JSONEq(t, fmt.Sprintf(`{"client_id":"482910375.1797840000","user_id":"5021","ip_override":"203.0.113.7",
			"consent":{"ad_user_data":"DENIED","ad_personalization":"DENIED"},"events":[{"name":"purchase","timestamp_micros":%d000000,"params":{
			"session_id":"1797849000","engagement_time_msec":1,"transaction_id":"1042","currency":"EUR","value":48.31,"shipping":5,"tax":11.59,"gift_wrap":"true","seats":3,
			"items":[{"item_id":"411","item_category":"Home","item_category2":"Kitchen","price":29.95,"quantity":2}]}}]}`, at), string(hits[0]))
	}
}

func TestEveryTypeStaysWithinGooglesLimits(t *testing.T) {
	t.Parallel()
	long := strings.Repeat("杯", 150)
	items := strings.Repeat(fmt.Sprintf(`{"sku":"1","name":%q,"brand":%[1]q,"price":1},`, long), 250)
	var events []string
	var properties strings.Builder
	for i := range 40 {
		fmt.Fprintf(&properties, `"p%d":%q,`, i, long)
	}
	for _, kind := range event.Types() {
		events = append(events, fmt.Sprintf(`{"type":%q,"name":"Size guide: opened","currency":"EUR","order":{"id":1},"query":%q,"visitor":{"id":"s-77"},
			"properties":{%s"9":1},"items":[%s{"sku":2}]}`, kind, long, &properties, items))
	}
	names, clients := map[string]bool{}, map[string]bool{}
	for _, hit := range track(t, events...) {
		names[gjson.GetBytes(hit, "events.0.name").Str], clients[gjson.GetBytes(hit, "client_id").Str] = true, true
	}
	assert.Len(t, names, len(events)-1, "all but the page view")
	assert.Contains(t, names, "Size_guide_opened")
	assert.Len(t, clients, 1)
}

func TestWhatGoogleWouldMisreadIsNotSent(t *testing.T) {
	t.Parallel()
	assert.Empty(t, track(t, `{"type":"login","consent":{"analytics":false}}`, `{"type":"custom","name":"杯"}`, `{"type":"search"}`,
		`{"type":"purchase","currency":"EUX","order":{"id":1}}`, fmt.Sprintf(`{"type":"login","time":%d}`, time.Now().Add(-73*time.Hour).Unix())))
}

func TestTheSecretIsInNoError(t *testing.T) {
	t.Parallel()
	app := start(t, serve(t, http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })))
	require.NoError(t, app.Track(t.Context(), event.Event{Type: event.Login}))
	var lastError string
	require.Eventually(t, func() bool {
		status, _ := app.Runner.Status(t.Context())
		lastError = status.Services[ga4.Service].LastError
		return lastError != ""
	}, time.Minute, 10*time.Millisecond)
	assert.NotContains(t, lastError, ga4test.APISecret)
}

func TestAProgramsOwnVariablesAndServiceKeepWorking(t *testing.T) {
	t.Parallel()
	full := serve(t, new(ga4test.Fake))
	assert.True(t, postlude.Client[*ga4.Client](start(t, full)).Enabled())
	delete(full, "APP_GA4_ENABLED")
	for _, vars := range []map[string]string{full, {"APP_GA4_MEASUREMENT_ID": "mine"}, {"APP_GA4_ENABLED": "true"}} {
		app := start(t, vars)
		assert.False(t, postlude.Client[*ga4.Client](app).Enabled())
		_, err := runner.Register(app.Runner, runner.Service[int]{Name: ga4.Service, Send: func(context.Context, []int) error { return nil }})
		require.NoError(t, err)
	}

	worker, err := config.LoadWorker(full)
	require.NoError(t, err)
	assert.True(t, worker.Destinations[0].Enabled())
	worker, err = config.LoadWorker(map[string]string{"APP_GA4_MEASUREMENT_ID": "mine"})
	require.NoError(t, err)
	assert.Equal(t, []config.Problem{{Variable: "APP_GA4_API_SECRET", Message: "is not set, so the destination ga4 is off"}}, worker.Warnings)
}

func TestTheFakeListsWhatGoogleWouldIgnore(t *testing.T) {
	t.Parallel()
	fake := new(ga4test.Fake)
	fake.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/mp/collect", strings.NewReader(`{"events":[{"name":"refund","params":{"value":1}}]}`)))
	assert.Equal(t, []string{"wrong credentials", "client_id is missing or malformed", "value needs currency", "transaction_id is required"}, fake.Problems())
	assert.Empty(t, fake.Hits())
}

func TestAShopperIsForgottenByEachOfTheirIDs(t *testing.T) {
	t.Parallel()
	withTag := event.Visitor{ID: "s-77", Cookies: map[string]string{"_ga": "GA1.1.482910375.1797840000"}}
	for _, c := range []struct {
		visitor event.Visitor
		who     runner.Shopper
		found   int
	}{
		{event.Visitor{ID: "s-77"}, runner.Shopper{VisitorIDs: []string{"s-77"}}, 1},
		{withTag, runner.Shopper{VisitorIDs: []string{"s-77"}}, 1},
		{withTag, runner.Shopper{VisitorIDs: []string{"482910375.1797840000"}}, 1},
		{event.Visitor{UserID: "maria@mail.example"}, runner.Shopper{UserIDs: []string{"maria@mail.example"}}, 1},
		{event.Visitor{ID: "5021"}, runner.Shopper{UserIDs: []string{"5021"}}, 0},
	} {
		app := start(t, serve(t, new(ga4test.Fake)))
		require.NoError(t, app.Track(t.Context(), event.Event{Type: event.Login, Visitor: c.visitor}, runner.After(time.Hour)))
		require.NoError(t, app.Runner.Flush(t.Context()))
		erased, err := app.Runner.Forget(t.Context(), c.who)
		require.NoError(t, err)
		assert.Equal(t, c.found, erased.Services[ga4.Service].Tasks, "%+v", c)
	}
}

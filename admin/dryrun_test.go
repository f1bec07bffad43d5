package admin

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/internal/operate"
)

func TestADryRunShowsWhatVendorsWouldGetAndLeavesNoTrace(t *testing.T) {
	t.Parallel()
	f, fakes := withFakeVendors(t, Config{Tasks: true})
	f.service("crm")
	order := func(id int, at time.Time) string {
		return fmt.Sprintf(`{"type":"purchase","time":%d,"currency":"EUR","order":{"id":%d,"total":59.9},"items":[{"sku":"411","price":59.9}],
			"page":{"url":"https://shop.example/thanks"},"visitor":{"id":"s-1","ip":"203.0.113.7","user_agent":"Mozilla/5.0"}}`, at.Unix(), id)
	}
	for _, query := range []string{"dry_run=1", "dry_run", "dry-run=yes"} {
		a := f.send("POST /v1/events?"+query, order(1042, time.Now())+order(7, time.Now().AddDate(0, 0, -9)))
		require.Equal(t, http.StatusOK, a.status, a.body)
		assert.Equal(t, `[2,[59.9],2,2]`, gjson.Get(a.body, `[events,payloads.meta.#.custom_data.value,payloads.project_agora.#,skipped.manago.no_email]`).Raw, a.body)
		assert.Contains(t, gjson.Get(a.body, "rejected.meta.0").Str, "older")
	}
	assert.Equal(t, http.StatusBadRequest, f.send("POST /v1/events?dry_run=1", `{"type":"purchse"}`).status)
	assertError(t, f.send("POST /v1/events?dry_run=1", strings.Repeat(order(1, time.Now()), 101)), http.StatusRequestEntityTooLarge, "too_many_events")

	status := decoded[operate.Status](t, f.send("GET /v1/status", ""))
	assert.Empty(t, status.Problems)
	for name, s := range status.Services {
		assert.Zero(t, s.Tasks, name)
		assert.Zero(t, s.Reasons, name)
	}
	for _, route := range []string{"tasks", "tasks/cancel", "deferred", "track"} {
		a := f.send("POST /v1/"+route+"?dry_run=1", `{"service":"crm","payload":"a"}`)
		assert.Contains(t, a.body, "only /v1/events has a dry run", route)
	}

	// The dry runs have not made the real order a duplicate.
	require.Equal(t, http.StatusAccepted, f.send("POST /v1/events?dry_run=0", order(1042, time.Now())).status)
	(&service{f: f, name: "matomo"}).await(1, 0, 0)
	(&service{f: f, name: "meta"}).await(1, 0, 0)
	assert.Equal(t, 1, fakes.Meta.Events.Total())
}

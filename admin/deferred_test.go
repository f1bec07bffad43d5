package admin

import (
	"fmt"
	"net/http"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"
)

func TestADeferredPostKeepsItsGoodLines(t *testing.T) {
	t.Parallel()
	f, fakes := withFakeVendors(t, Config{Tasks: true, Lookups: []string{"project_agora"}})
	crm := f.service("crm")
	ad := f.lookup("project_agora/ads", `{"placement":"sponsoredproducts","count":1}`).Get("products.0.id").Raw
	a := f.send("POST /v1/deferred", fmt.Sprintf(`
{"event":{"type":"page_view","page":{"url":"https://shop.example/"}}}
{"event":{"type":"purch
{"event":{"type":"purchase","currency":"EUR"}}
{"task":{"service":"crm","payload":"kept"}}
{"task":{"service":"erp","payload":"unknown"}}
{"cancel":{"service":"crm"}}
{"impression":{"ad_id":%[1]s}}
{"impression":{"ad_id":%[1]s,"visitor":{"user_agent":"Googlebot/2.1"}}}
{"click":{"ad_id":%[1]s}}
{"click":{}}
{"event":{"type":"login"},"task":{}}
{"event":{"type":"login"}}{"event":{"type":"login"}}`, ad))
	require.Equal(t, http.StatusAccepted, a.status, a.body)
	assert.Equal(t, `[5,7,[3,4,6,7,11,12,13],["","order.id","service","key","","",""]]`,
		gjson.Get(a.body, "[accepted,refused,problems.#.line,problems.#.field]").Raw, a.body)
	crm.await(1, 0, 0)
	(&service{f: f, name: "matomo"}).await(1, 0, 0)
	(&service{f: f, name: "project_agora"}).await(2, 0, 0)
	assert.Empty(t, fakes.Problems())
	assert.Contains(t, f.send("GET /v1/status", "").body, "refused, 7 in all")
}

func TestADeferredPostReachesOnlyWhatIsOffered(t *testing.T) {
	t.Parallel()
	f, _ := withFakeVendors(t, Config{})
	f.service("crm")
	a := f.send("POST /v1/deferred", `{"task":{"service":"crm","payload":1}}`+"\n"+`{"click":{"ad_id":"a"}}`)
	assert.Equal(t, `[0,2]`, gjson.Get(a.body, "[accepted,refused]").Raw, a.body)
	assert.JSONEq(t, `{"accepted":0}`, f.send("POST /v1/deferred", "").body)
}

func TestARequestWithAnIdempotencyKeyIsStoredOnce(t *testing.T) {
	t.Parallel()
	f, _ := withFakeVendors(t, Config{Tasks: true})
	crm := f.service("crm")
	const view, task = `{"type":"page_view","page":{"title":"Mugs"}}`, `{"service":"crm","payload":"a"}`
	var posts sync.WaitGroup
	for range 3 {
		for _, post := range [][3]string{
			{"events", view, "1"}, {"events", view, "2"}, {"events", view + "\n" + view, "1"},
			{"tasks", task, "1"}, {"deferred", `{"task":` + task + `}`, "1"},
		} {
			posts.Go(func() {
				assert.Eventually(t, func() bool { // A repeat gets 503 while a slow disk stores the first.
					return f.send("POST /v1/"+post[0], post[1], "Idempotency-Key: "+post[2]).status == http.StatusAccepted
				}, patience, glance)
			})
		}
	}
	posts.Wait()
	require.NoError(t, f.app.Runner.Flush(t.Context()))
	crm.await(2, 0, 0)
	(&service{f: f, name: "matomo"}).await(4, 0, 0)
}

func TestARepeatedPostDoesNotCancelItsOwnTask(t *testing.T) {
	t.Parallel()
	f, _ := withFakeVendors(t, Config{Tasks: true})
	crm := f.service("crm")
	for range 2 {
		a := f.send("POST /v1/deferred", `{"cancel":{"service":"crm","key":"k"}}
			{"task":{"service":"crm","key":"k","payload":"a","delay_seconds":2}}`, "Idempotency-Key: 1")
		require.Equal(t, http.StatusAccepted, a.status, a.body)
	}
	crm.await(1, 0, 0)
}

func TestADeferredPostGetsBackWhatIsForItsWaitingServices(t *testing.T) {
	t.Parallel()
	f, fakes := withFakeVendors(t, Config{Tasks: true})
	crm := f.service("crm")
	const (
		cart   = `{"event":{"type":"add_to_cart","id":"e","currency":"EUR","visitor":{"id":"v","user_id":7},"items":[{"sku":1,"price":1},{"sku":2,"price":1},{"sku":3,"price":1}]}`
		task   = `{"task":{"service":"crm","key":"k","payload":"a"}`
		cancel = `{"cancel":{"service":"crm","key":"k"}`
	)
	post := func(query, body, key string) map[string]gjson.Result {
		a := f.send("POST /v1/deferred"+query, body, "Idempotency-Key: "+key)
		require.Equal(t, http.StatusAccepted, a.status, a.body)
		return gjson.Get(a.body, "left").Map()
	}
	only := func(line, service string) string { return "\n" + line + `,"only":"` + service + `"}` }
	page := cart + "}\n" + cancel + "}\n" + task + "}"
	for _, query := range []string{"?waiting=advisable_ai,crm", "?waiting=", "?waiting=matomo"} { // The first is what counts.
		left := post(query, page, "1")
		assert.Len(t, left, 2, query)
		assert.Equal(t, only(cart, "advisable_ai"), left["advisable_ai"].Str, query)
		assert.Equal(t, only(cancel, "crm")+only(task, "crm"), left["crm"].Str, query)
	}
	assertError(t, f.send("POST /v1/deferred", page, "Idempotency-Key: 1"), http.StatusServiceUnavailable, "unavailable")
	crm.await(0, 0, 0)

	rest := "\n" + cart + `,"only":"advisable_ai","stored":[0,2]}`
	assert.Equal(t, rest, post("?waiting=advisable_ai", rest, "2")["advisable_ai"].Str)
	assert.Empty(t, post("?waiting=", rest, "3"))
	(&service{f: f, name: "advisable_ai"}).await(1, 0, 0)
	assert.Empty(t, fakes.Problems())

	assert.Empty(t, post("?waiting=", cancel+"}\n"+task+"}", "4"))
	assert.Empty(t, post("?waiting=crm", cancel+"}\n"+task+"}", "4"), "the cancellation would end the stored task")
	crm.await(1, 0, 0)

	a := f.send("POST /v1/deferred", cart+`,"only":"gone"}`)
	assert.Equal(t, "only", gjson.Get(a.body, "problems.0.field").Str, a.body)
}

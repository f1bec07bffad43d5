package events

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/config"
)

// purchase returns a purchase as JSON, with the members of more in place of its own. A visitor is merged.
func purchase(t *testing.T, more string) string {
	t.Helper()
	type members = map[string]json.RawMessage
	e := members{
		"type": []byte(`"purchase"`), "currency": []byte(`"EUR"`), "order": []byte(`{"id":"1","total":10}`),
		"page": []byte(`{"url":"https://shop.example/thanks"}`), "visitor": []byte(`{}`),
	}
	visitor := members{"ip": []byte(`"203.0.113.7"`), "user_agent": []byte(strconv.Quote(firefox))}
	require.NoError(t, json.Unmarshal([]byte("{"+more+"}"), &e), more)
	require.NoError(t, json.Unmarshal(e["visitor"], &visitor))
	e["visitor"], _ = json.Marshal(visitor)
	out, err := json.Marshal(e)
	require.NoError(t, err)
	return string(out)
}

func TestWhatMetaGetsOfEventsAsShopsWriteThem(t *testing.T) {
	const (
		externalID, email, phone, ip = "user_data.external_id.0", "user_data.em.0", "user_data.ph.0", "user_data.client_ip_address"
		fbc, url, value, contents    = "user_data.fbc", "event_source_url", "custom_data.value", "custom_data.contents"
		session                      = "9f2c4e6a8b0d1f3e5a7c9b1d3f5e7a90"
	)
	click := func(age time.Duration) string { return fmt.Sprintf("fb.1.%d.AbC", time.Now().Add(-age).UnixMilli()) }
	recent, at := click(89*24*time.Hour), time.Now().Add(-time.Minute).UnixMilli()
	// An empty want is absent. changed is the field and reason that the answer counts, if any.
	cases := []struct{ given, path, want, changed string }{
		{`"visitor":{"user_id":0}`, externalID, "", "visitor.user_id placeholder"},
		{`"visitor":{"user_id":"None","id":"undefined"}`, externalID, "", "visitor.id placeholder"},
		{`"visitor":{"user_id":"00000000-0000-0000-0000-000000000000"}`, externalID, "", "visitor.user_id placeholder"},
		{`"visitor":{"user_id":-1}`, externalID, "", "visitor.user_id placeholder"},
		{`"visitor":{"id":"` + session + `"}`, externalID, hash(session), ""},
		{`"visitor":{"email":" ` + strings.ToUpper(hash("a@b.example")) + ` "}`, email, hash("a@b.example"), ""},
		{`"visitor":{"phone":"` + hash("447700900123") + `"}`, phone, hash("447700900123"), ""},
		{`"visitor":{"last_name":"Null"}`, "user_data.ln", hash("null"), ""},
		{`"visitor":{"ip":"203.0.113.7, 198.51.100.2"}`, ip, "203.0.113.7", ""},
		{`"visitor":{"ip":"10.0.0.5"}`, ip, "", "visitor.ip private"},
		{`"visitor":{"phone":"+44 07700 900123"}`, phone, hash("447700900123"), ""},
		{`"visitor":{"phone":"+44 (0)7700 900123"}`, phone, hash("447700900123"), ""},
		{`"visitor":{"phone":"202-555-0143 x12","country":"US"}`, phone, hash("12025550143"), ""},
		{`"visitor":{"phone":"202-555-0143 ext. 12","country":"USA"}`, phone, hash("12025550143"), ""},
		{`"visitor":{"phone":"０９０-００００-０００１","country":"JP"}`, phone, hash("819000000001"), ""},
		{`"visitor":{"phone":"07700 900123","country":"UK"}`, phone, hash("447700900123"), ""},
		{`"visitor":{"user_agent":"` + strings.Repeat("a", 1025) + `"}`, "user_data.client_user_agent", strings.Repeat("a", 1024), "visitor.user_agent too_long"},
		{`"visitor":{"country":"Greece"}`, "user_data.country", hash("gr"), ""},
		{`"visitor":{"first_name":"` + strings.Repeat("a", 300_000) + `"}`, "user_data.fn", "", "visitor.first_name unusable"},

		{
			`"page":{"url":"https://shop.example/7/?payer_email=ana%40mail.example&first_name=Ana&last_name=Probe&address_street=1+Test+St&address_zip=10558&utm_source=x"}`,
			url, "https://shop.example/7/?utm_source=x", "page.url personal",
		},
		{`"page":{"url":"https://shop.example/?order_key=k&secure_key=k&n=Ana&sku=4"},"visitor":{"first_name":"Ana"}`, url, "https://shop.example/?sku=4", "page.url personal"},
		{`"visitor":{"cookies":{"_fbc":"` + click(120*24*time.Hour) + `"}}`, fbc, "", ""},
		{`"visitor":{"cookies":{"_fbc":"` + recent + `"}}`, fbc, recent, ""},
		{fmt.Sprintf(`"time":%d,"page":{"url":"https://shop.example/","referrer":"https://shop.example/p?fbclid=IwAR_aB"}`, at), fbc, fmt.Sprintf("fb.1.%d.IwAR_aB", at), ""},

		{`"items":[{"sku":"cheese","price":12,"quantity":1.5}]`, contents, `[{"id":"cheese","quantity":1,"item_price":18}]`, "items.quantity fractional"},
		{`"items":[{"sku":"a","price":12,"quantity":"2.0000"}]`, contents, `[{"id":"a","quantity":2,"item_price":12}]`, ""},
		{`"order":{"id":1,"total":"45.0000","discount":"-5.0000"}`, value, "45", "order.discount negative"},
		{`"items":[{"sku":"a","price":15},{"sku":"voucher","price":-5}]`, contents, `[{"id":"a","quantity":1,"item_price":15}]`, "items.price negative"},
		{`"order":{"id":1},"items":[{"sku":"a","price":15},{"sku":"voucher","price":-5}]`, value, "10", "items.price negative"},
		{`"order":{"id":1},"items":[{"sku":"a","price":15},{"sku":"","name":"Gift wrap","price":5}]`, value, "20", "items.sku missing"},
		{`"items":{"c4ca4238a0b923820dcc509a6f75849b":{"sku":"a","price":10}}`, contents, `[{"id":"a","quantity":1,"item_price":10}]`, ""},
		{`"currency":"CLP","order":{"id":1,"total":"12.990"}`, value, "12990", ""},
		{`"currency":"CLP","order":{"id":1,"total":"12.000"}`, value, "12", "order.total doubtful"},
		{`"order":{"id":1,"total":"12.990"}`, value, "12.99", ""},
		{`"currency":"JPY","order":{"id":1,"total":"1,200"}`, value, "1200", ""},
		{`"order":{"id":1,"total":"1.250.000"}`, value, "1250000", ""},
		{`"order":{"id":1,"total":"1,23,456.00"}`, value, "123456", ""},
		{`"currency":"RMB"`, "custom_data.currency", "CNY", "currency corrected"},
		{`"order":{"id":1}`, value, "0", "order.total missing"},
		{`"type":"search","query":"` + strings.Repeat("杯", 100_000) + `"`, "event_name", "Search", "query too_long"},

		{`"type":"add_payment_info"`, "event_name", "AddPaymentInfo", ""},
		{`"type":"custom","name":"SizeGuideOpened"`, "event_name", "SizeGuideOpened", ""},
		{`"properties":{"plan":"gold","seats":3,"gift":true}`, "[custom_data.plan,custom_data.seats,custom_data.gift]", `["gold",3,true]`, ""},
		{`"properties":{"who":"ana@mail.example"}`, "custom_data.who", "", "properties personal"},
		{`"order":{"id":1,"total":5,"coupon":"XMAS"}`, "custom_data.coupon", "XMAS", ""},
		{
			`"items":[{"sku":"a-red","group_id":"a","brand":"Bami","variant":"red"}]`,
			"custom_data.[content_type,content_ids.0,contents.0.brand,variant]", `["product_group","a","Bami","red"]`, "",
		},
		{`"source":"phone","page":{},"visitor":{"user_agent":"","phone":"+306900000001"}`, "action_source", "phone_call", ""},
		{`"consent":{"limited_data_use":true}`, "data_processing_options.0", "LDU", ""},
	}
	s := newShop(t, "APP_MATOMO_ENABLED", "false", "APP_PROJECT_AGORA_ENABLED", "false") // They would refuse the repeated order id.
	for i, c := range cases {
		answer := s.ingest(purchase(t, fmt.Sprintf(`"id":"e%d",%s`, i, c.given)))
		if field, reason, counted := strings.Cut(c.changed, " "); counted {
			assert.EqualValues(t, 1, gjson.Get(answer, "changed."+gjson.Escape(field)+"."+reason).Int(), "%.80s: %s", c.given, answer)
		}
	}
	s.finish()
	for i, c := range cases {
		e := s.toMeta().Get(fmt.Sprintf(`#(event_id="e%d")`, i))
		assert.True(t, e.Exists(), "%.80s", c.given)
		assert.Equal(t, c.want, e.Get(c.path).String(), "%.80s", c.given)
	}
	assert.Equal(t, 1, strings.Count(s.log.String(), "APP_TRACK_TRUSTED_PROXIES"))
}

func TestTheAnswerCountsSkipsAndChanges(t *testing.T) {
	s := newShop(t, "APP_MATOMO_CURRENCY", "EUR", "APP_MANAGO_SHOP_NAME", "Bami 👩\u200d🔧")
	answer := s.ingest(`{"0":` + purchase(t, `"currency":"EUX","visitor":{"user_id":0,"email":"`+hash("a@b.example")+`"}`) +
		`,"2":` + purchase(t, `"order":{"id":2,"total":1200},"currency":"JPY"`) + `}`)
	assert.Equal(t, `[2,{"unknown_currency":1},{"no_email":2},{"currency":{"doubtful":1},"visitor.user_id":{"placeholder":1}}]`,
		gjson.Get(answer, "[accepted,skipped.meta,skipped.manago,changed]").Raw)
	status, err := s.Runner.Status(t.Context())
	require.NoError(t, err)
	assert.EqualValues(t, 2, status.Services["matomo"].Noted["other_currency"])
	s.finish()
	for _, entry := range s.Sandbox.Matomo.Entries.All() {
		assert.NotContains(t, entry.Params, "uid")
	}
}

func TestNewTypesReachTheVendorsThatHaveThem(t *testing.T) {
	s := newShop(t)
	const visitor = `"visitor":{"id":"s-77","email":"eleni@mail.example"},`
	s.ingest(purchase(t, visitor+`"type":"refund","order":{"id":7,"total":-12.5}`) +
		purchase(t, visitor+`"type":"remove_from_cart","cart":[{"sku":"a","price":3}]`) +
		purchase(t, visitor+`"type":"custom","name":"Quiz","properties":{"dimension2":"gold"}`))
	status, _ := s.post("/v1/events", purchase(t, `"type":"purchse"`), "Authorization", "Bearer "+writeKey)
	assert.Equal(t, http.StatusBadRequest, status)
	s.finish()

	var manago, matomo []string
	for _, e := range s.Sandbox.Manago.Events.All() {
		manago = append(manago, fmt.Sprint(e.Type, " ", e.Value))
	}
	for _, e := range s.Sandbox.Matomo.Entries.All() {
		matomo = append(matomo, strings.TrimSpace(e.Kind+" "+e.Params.Get("e_a")+" "+e.Params.Get("dimension2")))
	}
	assert.ElementsMatch(t, []string{"RETURN 12.5", "CART 3"}, manago)
	assert.Equal(t, []string{"event refund", "cart", "event Quiz gold"}, matomo)
	assert.Equal(t, `["Quiz"]`, s.toMeta().Get("#.event_name").Raw)
}

func TestAShopChoosesEachVendorsTypes(t *testing.T) {
	events := purchase(t, `"type":"page_view"`) + purchase(t, "")
	for chosen, want := range map[string]string{"": `["Purchase"]`, "page_view, login": `["PageView"]`} {
		s := newShop(t, "APP_META_EVENTS", chosen)
		s.ingest(events)
		s.finish()
		assert.Equal(t, want, s.toMeta().Get("#.event_name").Raw)
		assert.Equal(t, 2, s.Sandbox.Matomo.Entries.Total())
	}
	_, err := config.Load(map[string]string{"APP_META_EVENTS": "purchse"})
	assert.ErrorContains(t, err, "APP_META_EVENTS")
}

func TestGzipCountsItsLimitsAfterUnpacking(t *testing.T) {
	s := newShop(t)
	assert.EqualValues(t, 1, gjson.Get(s.ingest(zipped(purchase(t, "")), "Content-Encoding", "gzip"), "accepted").Int())
	bomb := strings.Repeat(zipped(strings.Repeat(" ", 1<<20)), 4096) // 4 GiB
	for _, path := range []string{"/v1/events", "/v1/batch"} {
		status, _ := s.post(path, bomb, "Content-Encoding", "gzip", "Authorization", "Bearer "+writeKey)
		assert.Equal(t, http.StatusRequestEntityTooLarge, status, path)
	}
}

func TestAFileOfCSVIsCalledThat(t *testing.T) {
	status, answer := newShop(t).post("/v1/events", "order_id,total,currency\n1,10,EUR\n", "Authorization", "Bearer "+writeKey)
	assert.Equal(t, http.StatusBadRequest, status)
	assert.Contains(t, answer, "CSV")
}

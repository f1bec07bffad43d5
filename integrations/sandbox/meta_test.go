package sandbox_test

import (
	"fmt"
	"net/http"
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
)

const (
	emailHash    = "14e5ad031b2dd53ed7373134a51aa22f837b052180b6a98567181bb60da22129"
	metaIdentity = `"em":["` + emailHash + `"],"client_ip_address":"203.0.113.7","fbc":"fb.1.1797840000000.AbC",`
	metaPurchase = `{"event_name":"Purchase","event_time":1797850000,"event_id":"A-1009","action_source":"website",
		"event_source_url":"https://shop.example/thanks","user_data":{` + metaIdentity + `"client_user_agent":"Mozilla/5.0"},
		"custom_data":{"currency":"EUR","value":59.9,"order_id":"1042","content_type":"product","gift":true,
		"contents":[{"id":"sku-7","quantity":2,"item_price":29.95}]}}`
)

func metaRequest(s *sandbox.Sandbox, events string) request {
	env := s.Env()
	return request{
		method: http.MethodPost,
		url:    env["APP_META_URL"] + "/v26.0/" + env["APP_META_PIXEL_ID"] + "/events",
		body:   fmt.Sprintf(`{"access_token":%q,"data":[%s]}`, env["APP_META_ACCESS_TOKEN"], events),
	}
}

type graphError struct {
	Code    int `json:"code"`
	Subcode int `json:"error_subcode"`
}

func metaError(t *testing.T, r reply) graphError {
	t.Helper()
	require.Equal(t, http.StatusBadRequest, r.status, r.body)
	return decode[map[string]graphError](t, r)["error"]
}

func TestMetaTakesJSONAndForms(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{})
	r := metaRequest(s, metaPurchase)
	r.body = edit(t, r.body, "{", `{"test_event_code":"T1","appsecret_proof":"5191aaf1b5832c2502120dd24fd4f63f2c2508e495dc0027b23ee67897fbbe57",`)
	assert.Contains(t, r.send(t).body, `"events_received":1,`)

	r.header = map[string]string{"Content-Type": "application/x-www-form-urlencoded"}
	r.body = url.Values{
		"access_token": {s.Env()["APP_META_ACCESS_TOKEN"]}, "data": {"[" + metaPurchase + "]"}, "test_event_code": {"T1"},
	}.Encode()
	assert.Contains(t, r.send(t).body, `"events_received":1,`)

	events := s.Meta.Events.All()
	require.Len(t, events, 2)
	for _, e := range events {
		assert.JSONEq(t, metaPurchase, string(e.Raw))
		e.Raw = nil
		assert.Equal(t, sandbox.MetaEvent{
			Name: "Purchase", ID: "A-1009", Time: now, URL: "https://shop.example/thanks", TestCode: "T1",
			User: map[string][]string{
				"em": {emailHash}, "client_ip_address": {"203.0.113.7"}, "client_user_agent": {"Mozilla/5.0"}, "fbc": {"fb.1.1797840000000.AbC"},
			},
			Value: 59.9, Currency: "EUR", OrderID: "1042", Items: []sandbox.Item{{SKU: "sku-7", Price: 29.95, Quantity: 2}},
		}, e)
	}
	assert.Empty(t, s.Problems())
}

func TestMetaRefusesTheWholeBatchForOneBadEvent(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		from, to string
		subcode  int
		problem  string
	}{
		{"1797850000", "1797245199", 2804003, "event_time is more than 7 days old"},
		{"1797850000", "1797850061", 2804004, "event_time is in the future"},
		{"1797850000", "1797850000000", 2804004, "event_time is in the future, or not in seconds"},
		{`"value":59.9,`, "", 2804009, "custom_data.value must be set"},
		{`"currency":"EUR",`, "", 2804010, "custom_data.currency must be set"},
		{"fb.1.1797840000000.AbC", "AbC", 2804001, "user_data.fbc must be"},
		{metaIdentity, "", 2804050, "user_data says too little"},
		{metaIdentity, `"db":"` + emailHash + `",`, 2804050, "user_data says too little"},
		{emailHash, "eleni@mail.example", 0, "user_data.em must be a SHA-256"},
		{emailHash, "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855", 0, "user_data.em must not be empty"},
		{"203.0.113.7", "203.0.113.7:80", 0, "user_data.client_ip_address must be an IP address"},
		{`"em"`, `"email"`, 0, "user_data.email is not a known field"},
		{`"client_user_agent":"Mozilla/5.0"`, `"lead_id":7`, 0, "user_data.client_user_agent must be set"},
		{`"event_id"`, `"Event_ID"`, 0, "Event_ID is not a known field"},
		{"https://shop.example", "", 0, "event_source_url must be an absolute URL"},
		{`"action_source":"website",`, "", 0, "action_source must be set"},
		{"59.9", `"59.9"`, 0, "custom_data.value has the wrong type"},
		{`"quantity":2,`, "", 0, "custom_data.contents[0].quantity must be set"},
		{"{", `{"data_processing_options":["LDU"],`, 0, "data_processing_options_country must be set"},
	} {
		t.Run(c.problem, func(t *testing.T) {
			t.Parallel()
			s := start(t, sandbox.Config{})
			got := metaRequest(s, metaPurchase+","+edit(t, metaPurchase, c.from, c.to)).send(t)
			assert.Equal(t, graphError{100, c.subcode}, metaError(t, got))
			require.Len(t, s.Problems(), 1)
			assert.Contains(t, s.Problems()[0], "meta: data[1]."+c.problem)
			assert.Empty(t, s.Meta.Events.All())
		})
	}
}

func TestMetaTakesWhatIsJustWithinItsLimits(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{})
	for _, event := range []string{
		edit(t, metaPurchase, "1797850000", "1797245200"),
		edit(t, metaPurchase, "59.9", "0"),
		edit(t, metaPurchase, "{", `{"data_processing_options":["LDU"],"data_processing_options_country":0,"data_processing_options_state":0,`),
		repeated(metaPurchase, 1000),
	} {
		assert.Equal(t, http.StatusOK, metaRequest(s, event).send(t).status)
	}
	assert.Equal(t, graphError{Code: 100}, metaError(t, metaRequest(s, repeated(metaPurchase, 1001)).send(t)))
	assert.Equal(t, sandbox.Stats{Requests: 5, Refused: 1, Batches: 4, Taken: 1003, LargestBatch: 1000}, s.Meta.Stats())
}

func TestMetaChecksCredentials(t *testing.T) {
	t.Parallel()
	s := start(t, sandbox.Config{})
	good := metaRequest(s, metaPurchase)
	token, proof, pixel := good, good, good
	token.body = edit(t, good.body, s.Env()["APP_META_ACCESS_TOKEN"], "other")
	proof.body = edit(t, good.body, "{", `{"appsecret_proof":"00",`)
	pixel.url = edit(t, good.url, s.Env()["APP_META_PIXEL_ID"], "7")

	assert.Equal(t, graphError{Code: 190}, metaError(t, token.send(t)))
	assert.Equal(t, graphError{Code: 100}, metaError(t, proof.send(t)))
	assert.Equal(t, graphError{100, 33}, metaError(t, pixel.send(t)))
	assert.Empty(t, s.Meta.Events.All())

	s.Meta.Calls.Drain()
	good.url += "?access_token=" + s.Env()["APP_META_ACCESS_TOKEN"]
	assert.Equal(t, http.StatusOK, good.send(t).status)
	assert.Equal(t, []string{"meta: the access token is in the URL, where logs and errors will show it"}, s.Problems())
}

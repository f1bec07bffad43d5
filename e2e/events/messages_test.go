package events

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"
)

// message returns Segment's message for an order, with the members of more in place of its own.
func message(t *testing.T, more string) string {
	t.Helper()
	return merged(t, `{"type":"track","event":"Order Completed","anonymousId":"a-1","properties":{"order_id":"1","total":20,"currency":"EUR"},
		"context":{"ip":"203.0.113.7","userAgent":"`+firefox+`","page":{"url":"https://shop.example/t"}}}`, more)
}

func TestWhatTheVendorsGetOfSegmentsMessages(t *testing.T) {
	const (
		order    = `"properties":{"order_id":"1","currency":"EUR",`
		products = `"products":[{"product_id":"A","price":19,"quantity":2}]`
		ids      = `[GA4.0.client_id,params.session_id] ["482910375.1797840000","1797849000"]`
	)
	for name, a := range map[string]arrival{
		"nothing to count":    {``, `changed none`},
		"ids in integrations": {`"integrations":{"All":false,"GA4":{"clientId":"482910375.1797840000","sessionId":1797849000}}`, ids},
		"ids in the context":  {`"context":{"externalId":[{"type":"x","id":1},{"type":"ga4ClientId","id":"482910375.1797840000"}],"sessionId":1797849000}`, ids},
		"ids in properties":   {order + `"client_id":482910375.1797840000,"session_id":"1797849000"}`, ids},
		"Jitsu's ids": {
			`"context":{"clientIds":{"fbp":"fb.1.1797840000000.4","ga4":{"clientId":"482910375.1797840000","sessionIds":{"OTHER":"5","SANDBOX1":"s1797849000$o3"}}}}`,
			ids + "\n" + `user.fbp "fb.1.1797840000000.4"`,
		},
		"the shop's own ids": {order + `"client_id":5021,"session_id":"k3j2h"}`, `params.[client_id,session_id] [5021]` + "\ndata.session_id none"},

		"a renewal":    {order + `"action_source":"system_generated"},"context":{"page":null}`, `Meta.0.action_source "system_generated"`},
		"a chat":       {`"context":{"traits":{"action_source":"chat"}}`, `Meta.0.action_source "chat"`},
		"a pixel id":   {order + `"event_id":"px-77"}`, `Meta.0.event_id "px-77"` + "\ndata.event_id none"},
		"two ids":      {order + `"event_id":"concert-7"},"context":{"traits":{"event_id":"px-77"}}`, `[Meta.0.event_id,data.event_id] ["px-77","concert-7"]`},
		"an opt-out":   {order + `"opt_out":true},"context":{"dataProcessingOptions":[["LDU"],1,1000]}`, `Meta.0.[opt_out,data_processing_options] [true,["LDU"]]`},
		"a zip":        {`"context":{"traits":{"address":{"zip":10558},"name":"Eleni Testou"}}`, `user.[zp,ln] ["` + hash("10558") + `","` + hash("testou") + `"]`},
		"other traits": {`"context":{"traits":{"plan":"gold"}}`, `changed {"context.traits":{"unused":1}}`},

		"added products":   {`"event":"Product Added","properties":{` + products + `}`, `[params.value,params.items.#,data.value,data.content_ids] [38,1,38,["A"]]`},
		"a stated value":   {`"event":"product_added","properties":{"revenue":400}`, `[params.value,data.value,changed.currency.assumed] [400,400,1]`},
		"a nameless price": {`"event":"Product Added","properties":{"price":19,"quantity":2}`, `[data.value,changed.items\.sku] [38,{"missing":1}]`},
		"an alias":         {`"event":"Viewed Product","properties":{"id":"A","price":19}`, `[GA4.0.events.0.name,params.items.0.item_id,Meta.0.event_name] ["view_item","A","ViewContent"]`},
		"a subtotal":       {order + `"subtotal":25,"shipping":5,"tax":2}`, `[params.value,data.value] [25,32]`},
		"no revenue":       {order + `"revenue":0,"shipping":5,` + products + `}`, `[params.value,data.value] [0,5]`},
		"a list": {
			`"event":"Product List Viewed","properties":{"list_id":"hot",` + products + `}`,
			`[GA4.0.events.0.name,params.item_list_id,params.items.#,params.value,Meta.0.event_name,data.value] ["view_item_list","hot",1,"ViewContent"]`,
		},
		"a cart":          {`"event":"Cart Viewed","properties":{` + products + `}`, `[GA4.0.events.0.name,params.value] ["view_cart",38]`},
		"a payment":       {`"event":"Payment Info Entered","properties":{"payment_method":"card"}`, `params.[payment_type,value] ["card"]`},
		"a custom amount": {`"event":"Lead","properties":{"revenue":50,"currency":"EUR"}`, `[params.value,data.value,data.revenue] [50,50,50]`},
		"no amount":       {`"event":"Quiz","properties":{"value":"high","currency":"gold","total":3}`, `[Meta.0.event_name,data.total,data.value] ["Quiz",3]`},
		"other properties": {
			order + `"affiliation":"Shop","gift":{"wrap":"red"},"tags":["a"],"products":[{"sku":"A","position":1}]}`,
			`[params.affiliation,data.gift_wrap,changed.properties,changed.items] ["Shop","red",{"unusable":1},{"unused":1}]`,
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShop(t)
			a.check(t, s, s.batch("", message(t, a.given)))
		})
	}
}

func TestTheStatusCountsWhatAVendorDoesNotGet(t *testing.T) {
	s := newShop(t)
	s.batch("", message(t, `"properties":{"order_id":"1","total":20,"affiliation":"Shop"}`))
	status, err := s.Runner.Status(t.Context())
	require.NoError(t, err)
	assert.Equal(t, map[string]int64{"changed:currency:assumed": 1, "changed:properties:unused": 1}, status.Services["matomo"].Noted)
	assert.Equal(t, map[string]int64{"changed:currency:assumed": 1}, status.Services["ga4"].Noted)
}

func TestTwoOrdersWithOneEventIDAreNoRepeat(t *testing.T) {
	s := newShop(t)
	ticket := func(order string) string {
		return message(t, `"properties":{"order_id":"`+order+`","event_id":"concert-7"}`)
	}
	arrival{want: `[GA4.#,Matomo.#,changed.pixel_event_id] [2,2,{"unusable":2}]`}.check(t, s, s.batch("", ticket("1"), ticket("2"), ticket("1"), ticket("2")))
	var toMeta []string
	for _, e := range s.Sandbox.Meta.Events.All() {
		toMeta = append(toMeta, e.OrderID+" "+e.ID)
	}
	assert.ElementsMatch(t, []string{"1 concert-7", "1 concert-7", "2 order-2", "2 order-2"}, toMeta)
}

func TestARefundMessageIsSentOnce(t *testing.T) {
	s := newShop(t)
	refund := func(messageID, refundID string) string {
		return message(t, `"event":"Order Refunded","messageId":"`+messageID+`","properties":{"order_id":"1","total":5,"refund_id":"`+refundID+`"}`)
	}
	arrival{want: `GA4.# 2`}.check(t, s, s.batch("", refund("m-1", "r-1"), refund("m-2", "r-1"), refund("m-3", ""), refund("m-3", "")))
}

func TestARefusedMessageIsNamed(t *testing.T) {
	s := newShop(t)
	answer := s.batch("", message(t, ""), message(t, `"messageId":"m-2","properties":{}`))
	assert.JSONEq(t, `[{"index":1,"message_id":"m-2","message":"event: order.id is required for a purchase"}]`, gjson.Get(answer, "problems").Raw)
	_, answer = s.post("/v1/batch", "{\"batch\":\n[,]}")
	assert.Contains(t, answer, "at byte 12 (line 2)")
	s.finish()
	assert.Contains(t, s.log.String(), `message_id=m-2 index=1 cause="event: order.id is required for a purchase"`)
}

func TestJavasPathTakesABatch(t *testing.T) {
	status, answer := newShop(t).post("/v1/import/", `{"writeKey":"`+writeKey+`","batch":[`+message(t, "")+`]}`)
	assert.Equal(t, http.StatusOK, status)
	assert.EqualValues(t, 1, gjson.Get(answer, "accepted").Int())
}

package events

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/event"
)

// arrival says what the vendors get of one input. Each line of want is a path in [shop.got],
// a space, and the JSON there, which is "none" if there is nothing. Two more paths, "changed"
// and "skipped", are those of the answer.
type arrival struct{ given, want string }

var shortPaths = strings.NewReplacer("params.", "GA4.0.events.0.params.", "data.", "Meta.0.custom_data.", "user.", "Meta.0.user_data.")

func (a arrival) check(t *testing.T, s *shop, answer string) {
	t.Helper()
	s.finish()
	got := gjson.Get("["+s.got().Raw+","+answer+"]", "@join")
	for line := range strings.Lines(a.want) {
		path, want, _ := strings.Cut(strings.TrimSpace(line), " ")
		if found := got.Get(shortPaths.Replace(path)); want == "none" {
			assert.Empty(t, found.Raw, path)
		} else {
			assert.JSONEq(t, want, found.Raw, "%s in %s", path, got.Raw)
		}
	}
}

func TestSalesKeepTheirSourceAndValue(t *testing.T) {
	const mugs, session = `"items":[{"sku":"a","price":5,"quantity":2}]`, `"_ga_SANDBOX1":"GS2.1.s1797849000$o3"`
	for name, a := range map[string]arrival{
		"no word of consent": {``, `GA4.0.consent none`},
		"consent given":      {`"consent":{"marketing":true}`, `GA4.0.consent {"ad_user_data":"GRANTED","ad_personalization":"GRANTED"}`},
		"opt-out":            {`"consent":{"opt_out":true}`, `GA4.0.consent {"ad_personalization":"DENIED"}` + "\nMeta.0.opt_out true"},
		"a pixel's own id":   {`"pixel_event_id":"px-77"`, `Meta.0.event_id "px-77"` + "\n" + `CRM.0.@values.2.id "order-1"`},

		"a campaign's cookie": {
			`"visitor":{"cookies":{"_pk_ref_1_1fff":"[\"winter-sale\",\"mugs\",1797900000,\"https://news.example/?token=t&p=1\"]"}}`,
			`Matomo.0.[_rcn.0,_rck.0,_ref.0] ["winter-sale","mugs","https://news.example/?p=1"]`,
		},
		"that cookie with slashes": {`"visitor":{"cookies":{"_pk_ref_1_1fff":"[\\\"w\\\",\\\"\\\",1,\\\"\\\"]"}}`, `Matomo.0._rcn ["w"]`},
		"a site's own client id": {
			`"visitor":{"cookies":{"_ga":"GA1.2.0b9d6f0e-51c2-4a77-9e35-6c1d2f8a4b10",` + session + `}}`,
			`[GA4.0.client_id,params.session_id] ["0b9d6f0e-51c2-4a77-9e35-6c1d2f8a4b10","1797849000"]`,
		},
		"unusable cookies": {
			`"visitor":{"cookies":{"_ga":"x","_fbp":"x","_fbc":"x","_pk_id.1.a":"x","_pk_ref.1.a":"x","smclient":"x","smuuid":7,"smevent":"` + strings.Repeat("x", 2000) + `"}}`,
			`changed {"visitor.cookies._ga":{"unusable":1},"visitor.cookies._fbp":{"unusable":1},"visitor.cookies._fbc":{"unusable":1},"visitor.cookies._pk_id":{"unusable":1},` +
				`"visitor.cookies._pk_ref":{"unusable":1},"visitor.cookies.smclient":{"unusable":1},"visitor.cookies":{"unusable":1,"too_long":1}}`,
		},

		"a refund of items":              {`"type":"refund","order":{"id":"r1"},` + mugs, `[params.value,Matomo.0.e_v.0] [10,"10"]`},
		"a refund of no amount":          {`"type":"refund","currency":null,"order":{"id":"r1"}`, `params.[transaction_id,value] ["r1"]`},
		"an order with no total":         {`"order":{"id":"x1","tax":8,"shipping":5},"items":[{"sku":"a","price":100}]`, `[params.value,data.value] [100,105]`},
		"a value and no total":           {`"order":{"id":"x1"},"properties":{"value":50}`, `[params.value,data.value] [50,50]`},
		"a subtotal":                     {`"order":{"id":"x1","subtotal":25,"tax":2,"shipping":5}`, `[params.value,data.value] [25,32]`},
		"a free order":                   {`"order":{"id":"x1","total":0},` + mugs, `[params.value,data.value] [0,0]`},
		"a total of 0 beside a subtotal": {`"order":{"id":"x1","total":0,"subtotal":10}`, `[params.value,data.value,changed] [10,10,{"order.total":{"doubtful":1}}]`},
		"a subtotal above the total":     {`"order":{"id":"x1","total":6,"subtotal":10,"discount":4}`, `[params.value,data.value] [6,6]`},
		"a checkout with a fee": {
			`"type":"begin_checkout","order":{"tax":8,"shipping":5},"items":[{"sku":"a","price":100},{"name":"Gift wrap","price":3}]`, `[params.value,data.value] [103,103]`,
		},
		"a checkout of the cart": {`"type":"begin_checkout","order":{},"cart":[{"sku":"a","price":7}]`, `[params.value,data.value] [7,7]`},
		"a login":                {`"type":"login","order":{}`, `params.value none`},
		"a lead":                 {`"type":"generate_lead","order":{},"properties":{"value":50}`, `[params.value,data.value,data.currency,Matomo.0.e_v.0,changed] [50,50,"EUR","50"]`},
		"a lead in text": {
			`"type":"generate_lead","order":{},"currency":"","properties":{"value":"49,90","currency":"gbp"}`,
			`[params.value,params.currency,data.value,data.currency] [49.9,"GBP",49.9,"GBP"]`,
		},
		"an amount with no currency": {`"type":"add_to_cart","currency":"","order":{},` + mugs, `changed.currency {"missing":1}`},
		"a discount": {
			`"order":{"id":"1","total":36,"discount":4,"coupon":"XMAS"},"items":[{"sku":"a","price":5,"quantity":2},{"sku":"b","price":30}]`,
			`params.[value,coupon,discount,items.#.price,items.#.discount] [36,"XMAS",4,[4.5,27],[0.5,3]]`,
		},

		"personal data": {
			`"visitor":{"user_id":"maria@mail.example"},"properties":{"phone":"690 000 0001","first_name":"Maria","mobile":true,"next":"/a?token=t"}`,
			`GA4.0.user_id none
			params.[phone,first_name,next,mobile] ["true"]
			data.[phone,first_name,next,mobile] [true]
			changed {"visitor.user_id":{"personal":1},"properties":{"personal":1}}`,
		},
		"personal names in camel case": {
			`"properties":{"shippingAddress":"1 Test St","billingZip":"10558","customerDOB":"1990-03-07","hotelName":"Aegean"}`,
			`params.[shippingAddress,billingZip,customerDOB,hotelName] ["Aegean"]
			data.[shippingAddress,billingZip,customerDOB,hotelName] ["Aegean"]`,
		},
		"a reserved name":    {`"type":"custom","name":"session_start"`, `skipped.ga4 {"unusable_name":1}`},
		"a vendor's own key": {`"properties":{"content_name":"Mugs","contents":"x","ga_x":1}`, `[data.content_name,changed] ["Mugs",{"properties":{"unused":1}}]`},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShop(t)
			a.check(t, s, s.ingest(purchase(t, a.given)))
		})
	}
}

func TestAbsentConsentIsDeniedWhereItIsRequired(t *testing.T) {
	s := newShop(t, "APP_TRACK_REQUIRE_CONSENT", "true")
	arrival{want: `GA4.0.consent {"ad_user_data":"DENIED","ad_personalization":"DENIED"}`}.check(t, s, s.ingest(purchase(t, `"consent":{"analytics":true}`)))
}

func TestAnOrderWithTaxIsNotFreeInGo(t *testing.T) {
	s := newShop(t)
	require.NoError(t, s.Track(t.Context(), event.Event{
		Type: event.Purchase, Currency: "EUR", Order: event.Order{ID: "x1", Tax: 8, Shipping: 5}, Items: []event.Item{{SKU: "a", Price: 100}},
	}))
	require.NoError(t, s.Runner.Flush(t.Context()))
	arrival{want: `[params.value,Matomo.0.revenue.0] [100,"105"]`}.check(t, s, "{}")
}

func TestARefundIsSentOnceForItsID(t *testing.T) {
	s := newShop(t)
	const visitor = `"visitor":{"email":"eleni@mail.example"},`
	s.ingest(purchase(t, visitor+`"id":"1"`))
	for _, refund := range [][2]string{{"1", "1"}, {"1", "1"}, {"2", "1"}, {"1", "2"}, {"", "1"}, {"", "1"}} {
		s.ingest(purchase(t, visitor+fmt.Sprintf(`"type":"refund","id":%q,"order":{"id":%q,"total":5}`, refund[0], refund[1])))
	}
	arrival{want: `[GA4.#,Matomo.#,CRM.#] [6,6,6]`}.check(t, s, "{}")
	assert.Equal(t, 6, s.Sandbox.Manago.Events.Total())
}

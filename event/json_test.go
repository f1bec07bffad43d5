package event_test

import (
	"encoding/json"
	"math/rand/v2"
	"strings"
	"testing"
	"time"
	_ "time/tzdata" // for machines with no zone files

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/language"
	"golang.org/x/text/message"

	"github.com/postlude-dev/postlude/event"
)

const everyField = `{"type":"purchase","id":"order-1042","time":"2026-03-21T10:00:00Z",
 "page":{"url":"https://shop.example/thanks","title":"Ευχαριστώ & \"bye\" 🎉\n","referrer":"https://shop.example/pay"},
 "visitor":{"id":"s-77","user_id":"5021","email":"eleni@mail.example","phone":"+30 690 000 0001",
   "first_name":"Eleni","last_name":"Testaki","city":"Athens","region":"Attica","postcode":"105 58","country":"GR",
   "gender":"f","birthday":"1990-03-07","ip":"203.0.113.7","user_agent":"Mozilla/5.0","language":"el-GR",
   "cookies":{"_fbp":"fb.1.1797840000000.482910375"}},
 "consent":{"analytics":true,"marketing":false},
 "currency":"EUR","order":{"id":"1042","total":59.9,"tax":11.59,"shipping":3,"discount":3},
 "items":[{"sku":"411","name":"Mug","categories":["Home","Kitchen"],"price":29.95,"quantity":2,
   "ad_id":"display_QWJj","recommendation_id":"r-93"}],
 "cart":[],"query":"mug","rating":0}`

func decode(t *testing.T, data string) event.Event {
	t.Helper()
	var e event.Event
	require.NoError(t, json.Unmarshal([]byte(data), &e), data)
	return e
}

func encode(t *testing.T, e event.Event) string {
	t.Helper()
	data, err := json.Marshal(e)
	require.NoError(t, err)
	return string(data)
}

func TestJSONKeepsEveryField(t *testing.T) {
	t.Parallel()
	assert.JSONEq(t, everyField, encode(t, decode(t, everyField)))
}

func TestJSONAsPHPAndSpreadsheetsWriteIt(t *testing.T) {
	t.Parallel()
	const nothing = `{"type":""}`
	for given, want := range map[string]string{
		`{"Type":" Purchase ","ID":9007199254740993}`:                       `{"type":"purchase","id":"9007199254740993"}`,
		`{"page":[],"visitor":{"cookies":[ ]},"consent":[],"order":[]}`:     nothing,
		`{"id":null,"time":null,"page":null,"cart":null,"rating":null}`:     nothing,
		`{"id":false,"time":"","page":"","items":false,"rating":""}`:        nothing,
		`{"consent":{"analytics":null}}`:                                    nothing,
		`{"consent":{"analytics":"1","marketing":0}}`:                       `{"type":"","consent":{"analytics":true,"marketing":false}}`,
		`{"consent":{"analytics":"TRUE","marketing":""}}`:                   `{"type":"","consent":{"analytics":true,"marketing":false}}`,
		`{"visitor":{"user_id":5021.0,"phone":6900000001}}`:                 `{"type":"","visitor":{"user_id":"5021","phone":"6900000001"}}`,
		`{"visitor":{"cookies":{"a":{"b":1},"sid":"x","smuuid":"u"}}}`:      `{"type":"","visitor":{"cookies":{"smuuid":"u"}}}`,
		`{"items":[{"sku":411,"name":1984,"quantity":"2.0000"}]}`:           `{"type":"","items":[{"sku":"411","name":"1984","quantity":2}]}`,
		`{"items":{"0":{"sku":"a"},"2":{"sku":"b","categories":"Home"}}}`:   `{"type":"","items":[{"sku":"a"},{"sku":"b","categories":["Home"]}]}`,
		`{"page":{"url":"https:\/\/shop.example\/\u03b1\ud83c\udf89"}}`:     `{"type":"","page":{"url":"https://shop.example/α🎉"}}`,
		`{"type":"purchase","order":{"total":0},"items":[{"price":19.99}]}`: `{"type":"purchase","items":[{"sku":"","price":19.99}]}`,
	} {
		assert.JSONEq(t, want, encode(t, decode(t, given)), given)
	}
}

func TestJSONPurchaseWithoutTotal(t *testing.T) {
	t.Parallel()
	e := decode(t, `{"order":{"shipping":4.1,"discount":10},"items":[{"price":19.99,"quantity":3}],"type":"purchase"}`)
	assert.Equal(t, "54.07", text(e.Order.Total))
}

func TestJSONAmounts(t *testing.T) {
	t.Parallel()
	for given, want := range map[string]string{
		"59.90": "59.9", "59,90": "59.9", "29.950": "29.95", "0,125": "0.125", ".5": "0.5", "1e3": "1000",
		"1,234.50": "1234.5", "1.234,50": "1234.5", "1\u00a0234,50": "1234.5", "1'234.50": "1234.5", "1,234,567": "1234567",
	} {
		assert.Equal(t, want, text(decode(t, `{"order":{"total":" `+given+` "}}`).Order.Total), given)
	}
}

func TestJSONTimes(t *testing.T) {
	t.Parallel()
	want := time.Date(2026, 12, 21, 10, 0, 0, 0, time.UTC)
	for _, given := range []string{
		`1797847200`, `"1797847200"`, `1797847200000`, `1797847200.0`, `1.7978472e9`,
		`"2026-12-21T12:00:00+02:00"`, `"2026-12-21T12:00:00+0200"`, `"2026-12-21 12:00:00+02"`,
		`"2026-12-21 10:00:00 UTC"`, `"2026-12-21T10:00Z"`, `"2026-12-21T10:00:00.000000Z"`, `"2026-12-21 04:30:00 -0530"`,
		`"Mon, 21 Dec 2026 12:00:00 +0200"`, `"Mon, 21 Dec 2026 10:00:00 GMT"`,
		`{"date":"2026-12-21 12:00:00.000000","timezone_type":3,"timezone":"Europe/Athens"}`,
		`{"date":"2026-12-21 10:00:00.000000","timezone_type":3,"timezone":"UTC"}`,
		`{"date":"2026-12-21 12:00:00.000000","timezone_type":1,"timezone":"+02:00"}`,
	} {
		assert.Equal(t, want, decode(t, `{"time":`+given+`}`).Time.UTC(), given)
	}
}

func TestJSONNamesFieldAndCause(t *testing.T) {
	t.Parallel()
	for given, want := range map[string]string{
		`"purchase"`:                                       "event: must be an object",
		`{"typ":"login"}`:                                  "typ is not a known field",
		`{"items":[{},{"qty":1}]}`:                         "items[1].qty is not a known field",
		`{"visitor":{"eleni@mail.example":1}}`:             "visitor has an unknown field",
		`{"order":{"total":1,"Total":2}}`:                  "order.total is given twice",
		`{"order":{"total":"1,234"}}`:                      "order.total is ambiguous",
		`{"order":{"total":"€59.90"}}`:                     "order.total must be a number",
		`{"order":{"total":"NaN"}}`:                        "order.total must be a number",
		`{"order":{"total":"1.2.3"}}`:                      "order.total must be a number",
		`{"order":{"total":true}}`:                         "order.total must be a number",
		`{"order":{"id":1.23457E+11}}`:                     "order.id is a number with an exponent",
		`{"order":[1]}`:                                    "order must be an object",
		`{"time":"2026-12-21 10:00:00"}`:                   "time has no time zone",
		`{"time":"2026-12-21"}`:                            "time has no time zone",
		`{"time":"21/12/2026 10:00"}`:                      "time is not a date and time with a zone",
		`{"time":"2026-12-21 10:00:00 IST"}`:               "time is not a date and time with a zone",
		`{"time":"2026-02-30T10:00:00Z"}`:                  "time is not a date and time with a zone",
		`{"time":{"date":"2026-12-21 10:00:00"}}`:          "time is not a date and time in a known zone",
		`{"time":46377.42}`:                                "time is a number, but neither",
		`{"time":20261221100000}`:                          "time is a number, but neither",
		`{"consent":{"marketing":"maybe"}}`:                "consent.marketing must be true or false",
		`{"consent":false}`:                                "consent must be an object",
		`{"items":[{"quantity":0}]}`:                       "items[0].quantity must be a whole number",
		`{"cart":[{"quantity":-1.5}]}`:                     "cart[0].quantity must be a whole number",
		`{"items":{"sku":"411"}}`:                          "items must be a list",
		`{"items":["411"]}`:                                "items[0] must be an object",
		`{"query":["mug"]}`:                                "query must be text",
		"{\"visitor\":{\"city\":\"Z\xfcrich\"}}":           "visitor.city is not valid UTF-8",
		`{"cart":[` + strings.Repeat("{},", 1000) + `{}]}`: "cart has more than 1000 entries",
	} {
		err := json.Unmarshal([]byte(given), new(event.Event))
		require.ErrorContains(t, err, want)
		assert.Len(t, fieldsOf(t, err), 1, want)
		assert.NotContains(t, err.Error(), "eleni")
	}
}

// Whatever is accepted can be written, and means the same when read again.
func FuzzUnmarshalJSON(f *testing.F) {
	f.Add(everyField)
	f.Add(`{"type":"search","time":1797847200000,"page":[],"query":12,"rating":"4,5","consent":{"marketing":"no"}}`)
	f.Add(`{"type":"purchase","currency":"eur","order":{"id":1.0},"items":{"1":{"sku":1,"price":"1.234,5","categories":"a"}}}`)
	f.Add(`{"type":"login","time":{"date":"2026-01-21 12:00:00.5","timezone":"Europe/Athens"},"visitor":{"birthday":19900307}}`)
	f.Fuzz(func(t *testing.T, data string) {
		var e event.Event
		if err := e.UnmarshalJSON([]byte(data)); err != nil {
			require.NotEmpty(t, fieldsOf(t, err))
			return
		}
		first, err := event.Policy{}.Prepare(e, nil)
		if err != nil {
			require.NotEmpty(t, fieldsOf(t, err))
			return
		}
		again := prepare(t, decode(t, encode(t, first.Event)), nil)
		require.Equal(t, first.Time, again.Time)
		require.Equal(t, first.ID, again.ID)
		require.Equal(t, first.Order, again.Order)
		require.Equal(t, first.Items, again.Items)
		require.Equal(t, first.Consent, again.Consent)
	})
}

func BenchmarkUnmarshalJSON(b *testing.B) {
	data := []byte(everyField)
	b.ReportAllocs()
	for b.Loop() {
		if err := new(event.Event).UnmarshalJSON(data); err != nil {
			b.Fatal(err)
		}
	}
}

func TestAmountsReadBackFromEveryLocale(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(16, 1))
	for range 500 {
		units := random.Int64N(1 << (1 + random.IntN(36)))
		for _, locale := range []string{"en", "de", "fr", "en-IN", "de-CH"} {
			printer := message.NewPrinter(language.MustParse(locale))
			for currency, want := range map[string]float64{"EUR": float64(units) / 100, "JPY": float64(units)} {
				text := printer.Sprintf("%.2f", want)
				if currency == "JPY" {
					text = printer.Sprint(units)
				}
				if strings.HasSuffix(text, ".000") && strings.Count(text, ".") == 1 { // This one is doubtful.
					continue
				}
				assert.InDelta(t, want, decode(t, `{"currency":"`+currency+`","order":{"total":"`+text+`"}}`).Order.Total, 1e-9, "%s %s", text, currency)
			}
		}
	}
}

func TestAPurchaseIsWorthTheSameAfterJSON(t *testing.T) {
	t.Parallel()
	inGo := func(o event.Order) event.Event {
		o.ID = "1"
		return event.Event{Type: event.Purchase, Currency: "EUR", Order: o, Items: []event.Item{{SKU: "a", Price: 100}}}
	}
	for _, c := range []struct {
		given event.Event
		want  float64
	}{
		{inGo(event.Order{}), 0},
		{inGo(event.Order{Subtotal: 25}), 25},
		{decode(t, `{"type":"purchase","currency":"EUR","order":{"id":1,"total":0,"subtotal":0,"shipping":5}}`), 0},
	} {
		written := encode(t, c.given)
		read := decode(t, written)
		assert.InDelta(t, c.want, read.Value(), 0, written)
		for _, e := range []event.Event{c.given, read, decode(t, encode(t, prepare(t, c.given, nil).Event))} {
			assert.InDelta(t, c.want, prepare(t, e, nil).Value(), 0, written)
		}
	}
}

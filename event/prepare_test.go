package event_test

import (
	"encoding/json"
	"errors"
	"math"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/event"
)

const firefox = "Mozilla/5.0 (X11; Linux x86_64; rv:120.0) Gecko/20100101 Firefox/120.0"

func purchase() event.Event {
	return event.Event{
		Type:     event.Purchase,
		Currency: "EUR",
		Order:    event.Order{ID: "1042", Total: 59.9, Tax: 11.59},
		Items:    []event.Item{{SKU: "411", Name: "Mug", Categories: []string{"Home", "Kitchen"}, Price: 29.95, Quantity: 2}},
		Visitor:  event.Visitor{Email: "eleni@mail.example", Phone: "+30 690 000 0001", FirstName: "Eleni", Country: "GR"},
	}
}

func shopperRequest() *http.Request {
	r := httptest.NewRequest(http.MethodGet, "/thanks?utm_source=news", nil)
	r.Host, r.RemoteAddr = "shop.example", "203.0.113.7:51234"
	r.Header.Set("User-Agent", firefox)
	r.Header.Set("Accept-Language", "el-GR,el;q=0.9")
	r.Header.Set("Referer", "https://shop.example/pay")
	r.Header.Set("Cookie", "PHPSESSID=s3cret; _fbp=fb.1.1797840000000.482910375; _ga=GA1.1.1; _pk_id.1.1fff=0123456789abcdef.1797840000.")
	return r
}

func prepare(t *testing.T, e event.Event, r *http.Request) *event.Prepared {
	t.Helper()
	p, err := event.Policy{}.Prepare(e, r)
	require.NoError(t, err)
	return p
}

// fieldsOf lists the fields that err names.
func fieldsOf(t *testing.T, err error) []string {
	t.Helper()
	joined, ok := err.(interface{ Unwrap() []error })
	require.True(t, ok, "want field errors, got %v", err)
	var fields []string
	for _, err := range joined.Unwrap() {
		field, ok := errors.AsType[*event.FieldError](err)
		require.True(t, ok)
		fields = append(fields, field.Field)
	}
	return fields
}

func TestPrepareNamesTheWrongField(t *testing.T) {
	t.Parallel()
	const private = "eleni@mail.example"
	tests := []struct {
		field string
		spoil func(*event.Event)
	}{
		{"type", func(e *event.Event) { e.Type = "" }},
		{"type", func(e *event.Event) { e.Type = private }},
		{"id", func(e *event.Event) { e.ID = strings.Repeat(private, 20) }},
		{"time", func(e *event.Event) { e.Time = time.Unix(0, 0) }},
		{"currency", func(e *event.Event) { e.Currency = "" }},
		{"currency", func(e *event.Event) { e.Currency = "€" }},
		{"order.id", func(e *event.Event) { e.Order.ID = " " }},
		{"order.total", func(e *event.Event) { e.Order.Total = math.NaN() }},
		{"order.tax", func(e *event.Event) { e.Order.Tax = math.Inf(1) }},
		{"order.shipping", func(e *event.Event) { e.Order.Shipping = 1e13 }},
		{"order.discount", func(e *event.Event) { e.Order.Discount = math.Inf(-1) }},
		{"rating", func(e *event.Event) { e.Rating = new(5.5) }},
		{"rating", func(e *event.Event) { e.Rating = new(math.NaN()) }},
		{"items", func(e *event.Event) { e.Items = make([]event.Item, 1001) }},
		{"items[0].sku", func(e *event.Event) { e.Items[0].SKU = strings.Repeat("x", 257) }},
		{"items[0].price", func(e *event.Event) { e.Items[0].Price = math.NaN() }},
		{"items[0].categories", func(e *event.Event) { e.Items[0].Categories = make([]string, 33) }},
		{"cart[1].quantity", func(e *event.Event) { e.Cart = []event.Item{{SKU: "1"}, {SKU: "2", Quantity: -1}} }},
	}
	for _, test := range tests {
		e := purchase()
		test.spoil(&e)
		_, err := event.Policy{}.Prepare(e, nil)
		assert.Equal(t, []string{test.field}, fieldsOf(t, err))
		assert.NotContains(t, err.Error(), private)
	}
}

func TestPrepareReportsProblemsTogetherUpToALimit(t *testing.T) {
	t.Parallel()
	_, err := event.Policy{}.Prepare(event.Event{Type: event.Purchase}, nil)
	assert.Equal(t, []string{"order.id", "currency"}, fieldsOf(t, err))

	_, err = event.Policy{}.Prepare(event.Event{Type: event.ViewItem, Items: make([]event.Item, 500)}, nil)
	assert.Len(t, fieldsOf(t, err), 20)
}

func TestPrepareFixesID(t *testing.T) {
	t.Parallel()
	assert.Equal(t, "order-1042", prepare(t, purchase(), nil).ID)
	assert.Equal(t, "mine", prepare(t, event.Event{Type: event.Login, ID: " mine "}, nil).ID)

	checkout := event.Event{Type: event.BeginCheckout, Order: event.Order{ID: "1042"}}
	first, second := prepare(t, checkout, nil), prepare(t, checkout, nil)
	assert.NotEqual(t, first.ID, second.ID)
}

func TestPrepareFixesTime(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		now := time.Now().UTC()
		past := now.Add(-time.Hour)
		for given, want := range map[time.Time]time.Time{
			{}:                                      now,
			now.Add(time.Second):                    now,
			past.In(time.FixedZone("Athens", 7200)): past,
		} {
			assert.Equal(t, want, prepare(t, event.Event{Type: event.Login, Time: given}, nil).Time)
		}
	})
}

func TestPrepareLeavesTheCallersEventAlone(t *testing.T) {
	t.Parallel()
	e := purchase()
	e.Currency = "eur"
	e.Order.Total = 59.970000000000006
	e.Items = []event.Item{{SKU: " 411 ", Price: 0.30000000000000004}}
	e.Cart = []event.Item{}
	e.Visitor.Cookies = map[string]string{"session": "s3cret", "smclient": "c-1"}
	before, err := json.Marshal(e)
	require.NoError(t, err)

	p := prepare(t, e, shopperRequest())

	assert.Equal(t, "EUR", p.Currency)
	assert.Equal(t, "59.97", text(p.Order.Total))
	assert.Equal(t, []event.Item{{SKU: "411", Price: 0.3, Quantity: 1}}, p.Items)
	assert.NotNil(t, p.Cart, "an emptied basket is not an absent one")
	after, err := json.Marshal(e)
	require.NoError(t, err)
	assert.Equal(t, string(before), string(after))
}

func TestPrepareFillsOnlyWhatIsEmpty(t *testing.T) {
	t.Parallel()
	p := prepare(t, event.Event{Type: event.PageView}, shopperRequest())
	assert.Equal(t, event.Page{URL: "http://shop.example/thanks?utm_source=news", Referrer: "https://shop.example/pay"}, p.Page)
	assert.Equal(t, event.Visitor{
		IP: "203.0.113.7", UserAgent: firefox, Language: "el-GR,el;q=0.9",
		Cookies: map[string]string{"_fbp": "fb.1.1797840000000.482910375", "_pk_id.1.1fff": "0123456789abcdef.1797840000."},
	}, p.Visitor)

	page, visitor := event.Policy{}.Visit(shopperRequest())
	assert.Equal(t, p.Page, page)
	assert.Equal(t, p.Visitor, visitor)

	own := event.Event{
		Type: event.PageView,
		Page: event.Page{URL: "https://other.example/", Referrer: "android-app://com.example/"},
		Visitor: event.Visitor{
			IP: "2001:db8::1", UserAgent: "ShopApp/2", Language: "pl",
			Cookies: map[string]string{"_fbp": "mine", "_pk_id.1.1fff": "mine"},
		},
	}
	p = prepare(t, own, shopperRequest())
	assert.Equal(t, own.Page, p.Page)
	assert.Equal(t, own.Visitor, p.Visitor)
}

func TestPrepareResolvesAPathAgainstTheRequest(t *testing.T) {
	t.Parallel()
	e := event.Event{Type: event.PageView, Page: event.Page{URL: "/mugs/411"}}
	assert.Equal(t, "http://shop.example/mugs/411", prepare(t, e, shopperRequest()).Page.URL)
	assert.Empty(t, prepare(t, e, nil).Page.URL)
}

func TestPrepareCleansTheVisitor(t *testing.T) {
	t.Parallel()
	type visitor = event.Visitor
	tests := []struct{ given, want visitor }{
		{visitor{Email: " Zoë@mail.example "}, visitor{Email: "Zoë@mail.example"}},
		{visitor{Email: "n/a", Phone: "n/a", Country: "Atlantis", Gender: "x", Birthday: "03/07/1990", IP: "unknown"}, visitor{}},
		{visitor{Email: "a@b@mail.example", Phone: "12345", Birthday: "0000-00-00", IP: "0.0.0.0"}, visitor{}},
		{visitor{ID: strings.Repeat("x", 257), UserID: " 5021 "}, visitor{UserID: "5021"}},
		{visitor{Birthday: "07.03.1990", City: "Zu\u0308rich"}, visitor{Birthday: "1990-03-07", City: "Zürich"}},
		{visitor{Birthday: "March 7, 1990"}, visitor{Birthday: "1990-03-07"}},
		{visitor{Country: "gr", Gender: "Female", Language: "el_GR"}, visitor{Country: "GR", Gender: "f", Language: "el-GR"}},
		{visitor{Birthday: "19900307", IP: "203.0.113.7:443"}, visitor{Birthday: "1990-03-07", IP: "203.0.113.7"}},
		{visitor{Birthday: "1990-03-07 00:00:00", IP: "::ffff:203.0.113.7"}, visitor{Birthday: "1990-03-07", IP: "203.0.113.7"}},
		{visitor{UserAgent: "a" + strings.Repeat("é", 5000)}, visitor{UserAgent: "a" + strings.Repeat("é", 511)}},
		{
			visitor{Cookies: map[string]string{"_pk_id_1_1fff": "v", "smuuid": "u", "cart": "1", "_fbc": strings.Repeat("x", 2000)}},
			visitor{Cookies: map[string]string{"_pk_id.1.1fff": "v", "smuuid": "u"}},
		},
	}
	for _, test := range tests {
		assert.Equal(t, test.want, prepare(t, event.Event{Type: event.Login, Visitor: test.given}, nil).Visitor)
	}
}

func TestEachRuleForCookiesHoldsByItself(t *testing.T) {
	t.Parallel()
	type cookies = map[string]string
	prepared := func(given cookies) cookies {
		return prepare(t, event.Event{Type: event.Login, Visitor: event.Visitor{Cookies: given}}, nil).Visitor.Cookies
	}
	for _, test := range []struct{ given, want cookies }{
		{cookies{}, nil},
		{cookies{"smuuid": "u"}, cookies{"smuuid": "u"}},
		{cookies{"smuuid": " u"}, cookies{"smuuid": "u"}},
		{cookies{"smuuid": ""}, nil},
		{cookies{"smuuid": strings.Repeat("u", 1024)}, nil},
		{cookies{"session": "s3cret"}, nil},
		{cookies{"": "s3cret"}, nil},
		{cookies{"_pk_id_1_1fff": "v"}, cookies{"_pk_id.1.1fff": "v"}},
	} {
		assert.Equal(t, test.want, prepared(test.given))
	}

	many := cookies{}
	for site := range 33 {
		many["_pk_id."+strconv.Itoa(site)] = "v"
	}
	assert.Len(t, prepared(many), 32)
	assert.Len(t, many, 33)
}

func TestConsent(t *testing.T) {
	t.Parallel()
	tests := []struct {
		required             bool
		consent              event.Consent
		analytics, marketing bool
	}{
		{false, event.Consent{}, true, true},
		{false, event.Consent{Analytics: new(false)}, false, true},
		{false, event.Consent{Marketing: new(false)}, true, false},
		{true, event.Consent{}, false, false},
		{true, event.Consent{Analytics: new(true)}, true, false},
	}
	for _, test := range tests {
		p, err := event.Policy{RequireConsent: test.required}.Prepare(event.Event{Type: event.Login, Consent: test.consent}, nil)
		require.NoError(t, err)
		assert.Equal(t, [2]bool{test.analytics, test.marketing}, [2]bool{p.Analytics, p.Marketing})
	}
}

func TestAddressThroughTrustedProxiesOnly(t *testing.T) {
	t.Parallel()
	policy := event.Policy{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("::1/128")}}
	tests := map[string]struct {
		peer      string
		forwarded []string
		want      string
	}{
		"untrusted peer":    {"203.0.113.7:1", []string{"198.51.100.1"}, "203.0.113.7"},
		"one proxy":         {"10.0.0.1:1", []string{"203.0.113.7"}, "203.0.113.7"},
		"client's claim":    {"10.0.0.1:1", []string{"198.51.100.1, 203.0.113.7, 10.0.0.2"}, "203.0.113.7"},
		"several headers":   {"10.0.0.1:1", []string{"198.51.100.1", "203.0.113.7", "10.0.0.2"}, "203.0.113.7"},
		"ports and IPv6":    {"[::1]:1", []string{"[2001:db8::7]:443"}, "2001:db8::7"},
		"mapped peer":       {"[::ffff:10.0.0.1]:1", []string{"203.0.113.7:443"}, "203.0.113.7"},
		"all trusted":       {"10.0.0.1:1", []string{"10.0.0.3, 10.0.0.2"}, "10.0.0.3"},
		"no header":         {"10.0.0.1:1", nil, "10.0.0.1"},
		"unreadable hop":    {"10.0.0.1:1", []string{"198.51.100.1, unknown"}, ""},
		"peer with no port": {"2001:db8::7", nil, "2001:db8::7"},
	}
	for name, test := range tests {
		r := shopperRequest()
		r.RemoteAddr, r.Header["X-Forwarded-For"] = test.peer, test.forwarded
		_, visitor := policy.Visit(r)
		assert.Equal(t, test.want, visitor.IP, name)
	}

	r := shopperRequest()
	r.Header.Set("X-Forwarded-Proto", "https")
	r.Header.Set("X-Forwarded-Host", "www.shop.example")
	page, _ := policy.Visit(r)
	assert.Equal(t, "http://shop.example/thanks?utm_source=news", page.URL)
	r.RemoteAddr = "10.0.0.1:1"
	page, _ = policy.Visit(r)
	assert.Equal(t, "https://www.shop.example/thanks?utm_source=news", page.URL)
}

func TestCrawlers(t *testing.T) {
	t.Parallel()
	for agent, want := range map[string]bool{
		"Mozilla/5.0 (compatible; Googlebot/2.1; +http://www.google.com/bot.html)": true,
		"Googlebot":                              true,
		"Mozilla/5.0 (compatible; MJ12bot/v1.4)": true,
		"Mozilla/5.0 (compatible; Bytespider)":   true,
		"AdsBot-Google":                          true,
		"facebookexternalhit/1.1":                true,
		"Mozilla/5.0 Chrome-Lighthouse":          true,
		firefox:                                  false,
		"Mozilla/5.0 (Linux; Android 10; CUBOT_X30) AppleWebKit/537.36 Chrome/120.0 Mobile Safari/537.36": false,
		"Mozilla/5.0 (iPhone) AppleWebKit/605.1.15 Mobile/15E148 [FBAN/FBIOS;FBAV/440.0]":                 false,
		"Payments/1.0 (+https://pay.example/docs/webhooks)":                                               false,
		"Fetcher/2.0 (+https://fetcher.example/about)":                                                    true,
		"curl/8.5.0": false,
		"":           false,
	} {
		e := event.Event{Type: event.PageView, Visitor: event.Visitor{UserAgent: agent}}
		assert.Equal(t, want, prepare(t, e, nil).Crawler, agent)
	}
}

func BenchmarkPrepare(b *testing.B) {
	e, r := purchase(), shopperRequest()
	b.ReportAllocs()
	for b.Loop() {
		if _, err := (event.Policy{}).Prepare(e, r); err != nil {
			b.Fatal(err)
		}
	}
}

func TestSomeoneElsesRequestGivesOnlyTheOrigin(t *testing.T) {
	t.Parallel()
	for _, spoil := range []func(*event.Event){
		func(e *event.Event) { e.Visitor.UserAgent = "Mozilla/5.0 (iPhone) Safari/604.1" },
		func(e *event.Event) { e.Source = event.SourcePhone },
	} {
		e := purchase()
		spoil(&e)
		p := prepare(t, e, shopperRequest())
		assert.Equal(t, event.Page{URL: "http://shop.example/"}, p.Page)
		assert.Empty(t, p.Visitor.Cookies)
		assert.Empty(t, p.Visitor.IP+p.Visitor.Language)
	}
}

func TestAPageThatNobodySawIsNoView(t *testing.T) {
	t.Parallel()
	for i, spoil := range []func(*http.Request){
		func(r *http.Request) { r.Header.Set("Sec-Purpose", "prefetch;prerender") },
		func(r *http.Request) { r.Method = http.MethodHead },
		func(r *http.Request) { r.Header.Set("User-Agent", "WhatsApp/2.23.20.0") },
		func(r *http.Request) { r.Header.Set("User-Agent", "WP Rocket/Preload") },
	} {
		r := shopperRequest()
		spoil(r)
		assert.True(t, prepare(t, event.Event{Type: event.PageView}, r).Crawler, i)
	}
	r := shopperRequest()
	r.Header.Set("Sec-Purpose", "prefetch")
	assert.False(t, prepare(t, purchase(), r).Crawler, "a purchase has happened, whoever asks for its page")
}

func TestDiscountsAndFeesInGoDoNotCostThePurchase(t *testing.T) {
	t.Parallel()
	e := purchase()
	e.Order.Discount, e.Currency, e.Visitor.UserID = -5, "rmb", "0"
	e.Items = append(e.Items, event.Item{SKU: "voucher", Price: -2}, event.Item{Name: "Gift wrap", Price: 5})
	p := prepare(t, e, nil)
	assert.Equal(t, event.Order{ID: "1042", Total: 59.9, Tax: 11.59, Discount: 7}, p.Order)
	assert.Equal(t, purchase().Items, p.Items)
	assert.Len(t, e.Items, 3)
	assert.ElementsMatch(t, []event.Change{
		{Field: "order.discount", Reason: "negative"}, {Field: "currency", Reason: "corrected"}, {Field: "items.price", Reason: "negative"},
		{Field: "items.sku", Reason: "missing"}, {Field: "visitor.user_id", Reason: "placeholder"},
	}, p.Changes)
}

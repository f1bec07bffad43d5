package meta

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
	"github.com/postlude-dev/postlude/runner"
)

// fixture is a client that reports to the fake.
type fixture struct {
	*vendortest.Rig
	t       *testing.T
	client  *Client
	sandbox *sandbox.Sandbox
}

func sandboxConfig(s *sandbox.Sandbox) Config {
	env := s.Env()
	return Config{
		URL: env["APP_META_URL"], PixelID: env["APP_META_PIXEL_ID"],
		AccessToken: env["APP_META_ACCESS_TOKEN"], AppSecret: env["APP_META_APP_SECRET"],
	}
}

func setup(t *testing.T, settings breaker.Settings, edits ...func(*Config)) *fixture {
	t.Helper()
	f := &fixture{t: t, sandbox: vendortest.Sandbox(t), Rig: vendortest.New(t, Service, settings)}
	cfg := sandboxConfig(f.sandbox)
	for _, edit := range edits {
		edit(&cfg)
	}
	f.client = underTest.Client(t, f.Runner, cfg)
	return f
}

func (f *fixture) track(events ...event.Event) runner.ServiceStatus {
	f.t.Helper()
	return f.Run(func(ctx context.Context) {
		for _, e := range events {
			require.NoError(f.t, f.client.Track(ctx, vendortest.Prepare(f.t, e)))
		}
	})
}

// taken returns the n events that the fake must have taken without complaint.
func (f *fixture) taken(n int) []sandbox.MetaEvent {
	f.t.Helper()
	assert.Empty(f.t, f.sandbox.Problems())
	events := f.sandbox.Meta.Events.Drain()
	require.Len(f.t, events, n)
	return events
}

func purchases(n int) []event.Event {
	events := make([]event.Event, n)
	for i := range events {
		events[i] = vendortest.Purchase()
		events[i].Order.ID = strconv.Itoa(i)
	}
	return events
}

func TestPurchaseArrives(t *testing.T) {
	t.Parallel()
	f := setup(t, breaker.Settings{}, func(c *Config) { c.TestEventCode = "TEST7" })
	e := vendortest.Purchase()
	e.Time = time.Now().Add(-time.Hour).Truncate(time.Second).UTC()
	f.track(e)

	got := f.taken(1)[0]
	got.Raw = nil
	assert.Equal(t, sandbox.MetaEvent{
		Name: "Purchase", ID: "order-1042", Time: e.Time, URL: "https://shop.example/thanks",
		User: map[string][]string{
			"em": {digest("eleni@mail.example")}, "ph": {digest("306900000001")}, "fn": {digest("eleni")}, "ln": {digest("testaki")},
			"ct": {digest("athens")}, "st": {digest("attica")}, "zp": {digest("10558")}, "country": {digest("gr")},
			"ge": {digest("f")}, "db": {digest("19900307")}, "external_id": {digest("5021")},
			"client_ip_address": {"203.0.113.7"}, "client_user_agent": {vendortest.Browser}, "fbp": {"fb.1.1797840000000.482910375"},
		},
		Value: 59.9, Currency: "EUR", OrderID: "1042", Items: []sandbox.Item{{SKU: "411", Price: 29.95, Quantity: 2}},
		TestCode: "TEST7",
	}, got)
}

func TestTrackTranslatesEachType(t *testing.T) {
	t.Parallel()
	f := setup(t, breaker.Settings{})
	mugs := []event.Item{{SKU: "411", Price: 19.99, Quantity: 3}}
	const contents = `"content_type":"product","content_ids":["411"],"contents":[{"id":"411","quantity":3,"item_price":19.99}]`
	const priced = `"value":59.97,"currency":"EUR",` + contents
	for _, tc := range []struct {
		event      event.Event
		name, data string
	}{
		{event.Event{Type: event.ViewItem, Items: mugs}, "ViewContent", "{" + contents + "}"},
		{event.Event{Type: event.Search, Query: "mug", Currency: "EUR"}, "Search", `{"search_string":"mug"}`},
		{event.Event{Type: event.AddToCart, Items: mugs, Currency: "eur"}, "AddToCart", "{" + priced + "}"},
		{event.Event{Type: event.AddToWishlist, Items: mugs, Currency: "EUR"}, "AddToWishlist", "{" + priced + "}"},
		{event.Event{Type: event.BeginCheckout, Cart: mugs, Currency: "EUR"}, "InitiateCheckout", "{" + priced + `,"num_items":3}`},
		{event.Event{Type: event.Purchase, Order: event.Order{ID: "free"}, Currency: "EUR"}, "Purchase", `{"value":0,"currency":"EUR","order_id":"free"}`},
		{event.Event{Type: event.SignUp}, "CompleteRegistration", ""},
		{event.Event{Type: event.GenerateLead}, "Contact", ""},
	} {
		tc.event.Page, tc.event.Visitor = vendortest.Purchase().Page, vendortest.Purchase().Visitor
		f.track(tc.event)
		got := f.taken(1)[0]
		var raw struct {
			Data json.RawMessage `json:"custom_data"`
		}
		require.NoError(t, json.Unmarshal(got.Raw, &raw))
		assert.Equal(t, tc.name, got.Name)
		assert.Equal(t, tc.data, string(raw.Data), tc.name)
	}

	status := f.track(event.Event{Type: event.PageView}, event.Event{Type: event.Login}, event.Event{Type: event.RateItem})
	f.taken(0)
	assert.Empty(t, status.Skipped, "types that Meta does not take are no skips")
}

func TestSkipsAreCountedByReason(t *testing.T) {
	t.Parallel()
	f := setup(t, breaker.Settings{})
	events := purchases(6)
	events[0].Consent.Marketing = new(false)
	events[1].Visitor.UserAgent = "Googlebot/2.1 (+http://www.google.com/bot.html)"
	events[2].Page.URL = ""
	events[3].Page.URL = "android-app://example.shop/thanks"
	events[4].Visitor.UserAgent = ""
	events[5].Visitor = event.Visitor{UserAgent: vendortest.Browser, City: "Athens", Email: "none"}
	assert.Equal(t, map[string]int64{"no_consent": 1, "crawler": 1, "no_url": 2, "no_user_agent": 1, "no_user_data": 1}, f.track(events...).Skipped)
	assert.Zero(t, f.sandbox.Meta.Stats().Requests)
}

func TestTooBroadIsExactlyMetasFourSets(t *testing.T) {
	t.Parallel()
	const ct, country, st, zp, ge, agent, db, fn, ln = 1, 2, 4, 8, 16, 32, 64, 128, 256
	for keys := range 512 {
		var u userData
		for key, field := range map[int]*string{ct: &u.City, country: &u.Country, st: &u.State, zp: &u.Postcode, ge: &u.Gender, db: &u.Birthday, fn: &u.FirstName, ln: &u.LastName} {
			if keys&key != 0 {
				*field = "hash"
			}
		}
		if keys&agent != 0 {
			u.UserAgent = vendortest.Browser
		}
		want := keys&^(ct|country|st|zp|ge|agent) == 0 || keys&^(db|agent) == 0 || keys&^(fn|ge) == 0 || keys&^(ln|ge) == 0
		require.Equal(t, want, u.tooBroad(), "%+v", u)
	}
}

func TestReportTakesTheBrowserFromTheRequest(t *testing.T) {
	t.Parallel()
	f := setup(t, breaker.Settings{})
	req := httptest.NewRequest(http.MethodGet, "https://shop.example/wrap?fbclid=IwAR-x_Y&token=t", nil)
	req.Header.Set("User-Agent", vendortest.Browser)
	req.Header.Set("Cookie", "session=s; _fbp=fb.1.1.2; _fbc=fb.1.1.older")
	when := time.Now().Add(-time.Minute)

	f.Serve(req, func(ctx context.Context) {
		require.NoError(t, f.client.ReportEvent(ctx, Event{
			Name: "GiftWrapped", ID: "wrap-1", Time: when, OptOut: true, LimitedDataUse: &LimitedDataUse{},
			User: UserData{Emails: []string{"a@mail.example", "bad", digest("b@mail.example")}, LeadID: 1 << 60},
			Data: CustomData{Value: new(0.0), Currency: "eur", Properties: map[string]string{"paper": "red"}},
		}))
		require.NoError(t, f.client.ReportEvent(ctx, Event{
			Name: Contact, ID: "call-1", Time: when, ActionSource: "phone_call", User: UserData{Phones: []string{"+30 690 000 0001"}},
			Data: CustomData{Properties: map[string]string{"properties": "kept"}},
		}))
	})

	got := f.taken(2)
	assert.JSONEq(t, fmt.Sprintf(`{
		"event_name":"GiftWrapped","event_id":"wrap-1","event_time":%d,"action_source":"website","opt_out":true,
		"event_source_url":"https://shop.example/wrap?fbclid=IwAR-x_Y",
		"data_processing_options":["LDU"],"data_processing_options_country":0,"data_processing_options_state":0,
		"user_data":{"em":[%q,%q],"client_ip_address":"192.0.2.1","client_user_agent":%q,
			"fbp":"fb.1.1.2","fbc":"fb.1.%d.IwAR-x_Y","lead_id":1152921504606846976},
		"custom_data":{"value":0,"currency":"EUR","paper":"red"}}`,
		when.Unix(), digest("a@mail.example"), digest("b@mail.example"), vendortest.Browser, when.UnixMilli()), string(got[0].Raw))
	assert.JSONEq(t, fmt.Sprintf(`{"event_name":"Contact","event_id":"call-1","event_time":%d,"action_source":"phone_call",
		"user_data":{"ph":[%q]},"custom_data":{"properties":"kept"}}`, when.Unix(), digest("306900000001")), string(got[1].Raw))
}

func TestReportNamesWhatIsWrong(t *testing.T) {
	t.Parallel()
	f := setup(t, breaker.Settings{})
	for problem, e := range map[string]Event{
		"Name is required":                         {Name: " "},
		"ActionSource must be one of":              {Name: Contact, ActionSource: "web"},
		"Data.Value is required for a purchase":    {Name: Purchase},
		"Data.Currency is required":                {Name: Purchase, Data: CustomData{Value: new(1.0)}},
		"currency must be a three-letter":          {Name: Purchase, Data: CustomData{Value: new(1.0), Currency: "€"}},
		"Data.Value must be a finite number":       {Name: Search, Data: CustomData{Value: new(math.NaN()), Currency: "EUR"}},
		"Data.ContentType must be":                 {Name: Search, Data: CustomData{ContentType: "mug"}},
		"Data.NumItems must not be negative":       {Name: Search, Data: CustomData{NumItems: -1}},
		"Data.Contents[0].ID is required":          {Name: Search, Data: CustomData{Contents: []Content{{Quantity: 1}}}},
		"Data.Contents[0].Quantity must be":        {Name: Search, Data: CustomData{Contents: []Content{{ID: "1"}}}},
		"Data.Contents[0].ItemPrice must be":       {Name: Search, Data: CustomData{Contents: []Content{{ID: "1", Quantity: 1, ItemPrice: -1}}}},
		"Data.Contents[0].DeliveryCategory must":   {Name: Search, Data: CustomData{Contents: []Content{{ID: "1", Quantity: 1, DeliveryCategory: "post"}}}},
		`Data.Properties cannot have the key "val`: {Name: Search, Data: CustomData{Properties: map[string]string{"value": "1"}}},
		"LimitedDataUse must be":                   {Name: Search, LimitedDataUse: &LimitedDataUse{State: 1000}},
	} {
		require.ErrorContains(t, f.client.ReportEvent(t.Context(), e), problem)
	}
	assert.Zero(t, f.Status().Tasks.Accepted)
}

func TestTextArrivesUnchanged(t *testing.T) {
	t.Parallel()
	f := setup(t, breaker.Settings{})
	e := vendortest.Purchase()
	e.Type, e.Query, e.ID, e.Items[0].SKU = event.Search, vendortest.AwkwardText, vendortest.AwkwardText, vendortest.AwkwardText
	f.track(e)
	got := f.taken(1)[0]
	assert.Equal(t, []string{e.Query, e.Query, e.Query}, []string{got.Search, got.ID, got.Items[0].SKU})
}

func TestClickID(t *testing.T) {
	t.Parallel()
	const page, built = "https://shop.example/?a=%zz&fbclid=AbC#top", "fb.1.1797840000123.AbC"
	for _, tc := range []struct{ cookie, url, want string }{
		{"", "https://shop.example/", ""},
		{"", page, built},
		{"fb.2.5.AbC", page, "fb.2.5.AbC"},
		{"fb.2.5.AbC.AQ", page, "fb.2.5.AbC.AQ"},
		{"fb.2.5.abc", page, built},
		{"AbC", page, built},
		{"fb.1.5.old.AQYAAQAA", "", "fb.1.5.old.AQYAAQAA"},
		{"fb.1.5.old", "https://shop.example/?fbclid=a.b", "fb.1.5.old"},
		{"", "https://shop.example/?fbclid=a%0Ab", ""},
		{"", "https://shop.example/?notfbclid=AbC", ""},
		{"fb.1.5.", "", ""},
		{"fb.x.5.AbC", "", ""},
		{"fb.1..AbC", "", ""},
		{"fb.1.5.AbC.AQY", "", ""},
		{"fb.1.5.AbC.AQ.AQ.AQ", "", ""},
	} {
		assert.Equal(t, tc.want, clickID(tc.cookie, event.Page{URL: tc.url}, time.UnixMilli(1797840000123)), "%+v", tc)
	}
	assert.Empty(t, browserID("undefined"))
}

func TestNothingSupersedesAPurchase(t *testing.T) {
	t.Parallel()
	f := setup(t, breaker.Settings{})
	key, user := runner.Key("s-77"), UserData{Emails: []string{"eleni@mail.example"}}
	f.Run(func(ctx context.Context) {
		require.NoError(t, f.client.Track(ctx, vendortest.Prepare(t, vendortest.Purchase()), key))
		for _, name := range []string{Purchase, Contact} {
			e := Event{Name: name, ActionSource: "chat", User: user, Data: CustomData{Value: new(1.0), Currency: "EUR"}}
			require.NoError(t, f.client.ReportEvent(ctx, e, key))
		}
	})
	f.taken(3)
}

package matomo

import (
	"context"
	"math"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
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
	return Config{URL: env["APP_MATOMO_URL"], SiteID: env["APP_MATOMO_SITE_ID"], TokenAuth: env["APP_MATOMO_TOKEN_AUTH"]}
}

func withoutToken(c *Config) { c.TokenAuth = "" }

func setup(t *testing.T, edits ...func(*Config)) *fixture {
	t.Helper()
	f := &fixture{t: t, sandbox: vendortest.Sandbox(t), Rig: vendortest.New(t, Service, breaker.Settings{})}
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

// taken returns the n entries that the fake must have taken without complaint.
func (f *fixture) taken(n int) []sandbox.MatomoEntry {
	f.t.Helper()
	assert.Empty(f.t, f.sandbox.Problems())
	entries := f.sandbox.Matomo.Entries.Drain()
	require.Len(f.t, entries, n)
	return entries
}

// assertParams compares an entry, less what every entry has, with an unescaped query.
func assertParams(t *testing.T, want string, got sandbox.MatomoEntry) {
	t.Helper()
	assert.NotEmpty(t, got.Params.Get("_id")+got.Params.Get("cid"))
	got.Params.Del("_id")
	got.Params.Del("cid")
	for _, name := range []string{"idsite", "rec", "apiv", "cdt"} {
		assert.NotEmpty(t, got.Params.Get(name), name)
		got.Params.Del(name)
	}
	params := url.Values{}
	for param := range strings.SplitSeq(want, "&") {
		name, value, _ := strings.Cut(param, "=")
		params.Set(name, value)
	}
	assert.Equal(t, params, got.Params)
}

func pageViewOf(v event.Visitor) event.Event {
	return event.Event{Type: event.PageView, Page: event.Page{URL: "https://shop.example/"}, Visitor: v}
}

func TestPurchaseArrives(t *testing.T) {
	t.Parallel()
	f := setup(t)
	e := vendortest.Purchase()
	e.Time = time.Now().Add(-30 * time.Hour).Truncate(time.Second).UTC()
	f.track(e)

	got := f.taken(1)[0]
	assert.Equal(t, "order", got.Kind)
	assert.Equal(t, e.Time, got.Time)
	assertParams(t, `idgoal=0&ec_id=1042&revenue=59.9&ec_st=59.9&ec_tx=11.59&ec_sh=0&ec_dt=0&ec_items=[["411","Mug",["Home","Kitchen"],29.95,2]]`+
		"&url=https://shop.example/thanks&urlref=https://shop.example/pay&uid=5021&cip=203.0.113.7&lang=el-GR&ua="+vendortest.Browser, got)
}

func TestTrackTranslatesEachType(t *testing.T) {
	t.Parallel()
	f := setup(t)
	mugs := []event.Item{{SKU: "411", Name: "Mug", Price: 19.99, Quantity: 3}}
	for want, e := range map[string]event.Event{
		"action_name=Home":             {Type: event.PageView, Page: event.Page{Title: "Home"}},
		"_pks=411&_pkn=Mug&_pkp=19.99": {Type: event.ViewItem, Items: mugs},
		"search=mug":                   {Type: event.Search, Query: "mug"},
		`idgoal=0&revenue=59.97&ec_items=[["411","Mug","",19.99,3]]`: {Type: event.AddToCart, Cart: mugs},
		"idgoal=0&revenue=0&ec_items=[]":                             {Type: event.AddToCart, Cart: []event.Item{}},
		"e_c=ecommerce&e_a=add_to_cart&e_n=411&e_v=59.97":            {Type: event.AddToCart, Items: mugs},
		"e_c=ecommerce&e_a=add_to_wishlist&e_n=411&e_v=59.97":        {Type: event.AddToWishlist, Items: mugs},
		"e_c=ecommerce&e_a=rate_item&e_n=411&e_v=0":                  {Type: event.RateItem, Items: mugs, Rating: new(0.0)},
		"e_c=ecommerce&e_a=begin_checkout":                           {Type: event.BeginCheckout},
		"e_c=account&e_a=sign_up":                                    {Type: event.SignUp},
		"e_c=account&e_a=login":                                      {Type: event.Login},
		"e_c=account&e_a=generate_lead":                              {Type: event.GenerateLead},
	} {
		f.track(e)
		assertParams(t, want, f.taken(1)[0])
	}
}

func TestSkipsAreCountedByReason(t *testing.T) {
	t.Parallel()
	f := setup(t)
	f.Run(func(ctx context.Context) {
		require.NoError(t, f.client.ReportGoal(ctx, Goal{ID: 1, Visit: Visit{Consent: event.Consent{Analytics: new(false)}}}))
	})
	status := f.track(
		event.Event{Type: event.Login, Consent: event.Consent{Analytics: new(false)}},
		event.Event{Type: event.Login, Visitor: event.Visitor{UserAgent: "Googlebot/2.1"}},
		event.Event{Type: event.PageView}, event.Event{Type: event.ViewItem}, event.Event{Type: event.Search, Query: " "},
	)
	assert.Equal(t, map[string]int64{"no_consent": 2, "crawler": 1, "no_page": 1, "no_items": 1, "no_query": 1}, status.Skipped)
	assert.Zero(t, f.sandbox.Matomo.Stats().Requests)
}

func TestOperationsTakeTheVisitFromTheRequest(t *testing.T) {
	t.Parallel()
	f := setup(t)
	req := httptest.NewRequest(http.MethodGet, "https://shop.example/mugs?page=2&token=t", nil)
	req.Header.Set("User-Agent", "Firefox")
	req.Header.Set("Accept-Language", "pl,en;q=0.5")
	const visit = "&url=https://shop.example/mugs?page=2&ua=Firefox&lang=pl,en;q=0.5&cip=192.0.2.1"
	c, mugs := f.client, []event.Item{{SKU: "411", Price: 9.5}}

	for want, operation := range map[string]func(context.Context) error{
		`action_name=Mugs&dimension2=b&dimension10=a&pv_id=aB3dE9&new_visit=1&uadata={"mobile":true}&country=gr&region=I&city=Αθήνα&lat=37.98&long=0`: func(ctx context.Context) error {
			return c.ReportPageView(ctx, Visit{
				Page: event.Page{Title: "Mugs"}, Dimensions: map[int]string{10: "a", 2: "b"}, PageViewID: "aB3dE9", NewVisit: true,
				ClientHints: `{"mobile":true}`, Location: Location{Country: "GR", Region: "I", City: "Αθήνα", Latitude: 37.98},
			})
		},
		"e_c=video&e_a=seek&e_n=intro&e_v=-1.5": func(ctx context.Context) error {
			return c.ReportEvent(ctx, Event{Category: "video", Action: "seek", Name: "intro", Value: new(-1.5)})
		},
		"search=mug&search_cat=home&search_count=0": func(ctx context.Context) error {
			return c.ReportSearch(ctx, Search{Keyword: "mug", Category: "home", Results: new(0)})
		},
		"idgoal=1&revenue=0": func(ctx context.Context) error { return c.ReportGoal(ctx, Goal{ID: 1, Revenue: new(0.0)}) },
		`_pkc=["a","b","c","d","e"]`: func(ctx context.Context) error {
			return c.ReportProductView(ctx, ProductView{Categories: []string{"a", " ", "b", "c", "d", "e", "f"}})
		},
		`idgoal=0&revenue=8&ec_items=[["411","","",9.5,1]]`: func(ctx context.Context) error { return c.ReportCart(ctx, Cart{Items: mugs, Total: 8}) },
		`idgoal=0&ec_id=A-1&revenue=12&ec_st=9&ec_tx=2&ec_sh=3&ec_dt=0.5&ec_items=[["411","","",9.5,1]]`: func(ctx context.Context) error {
			return c.ReportOrder(ctx, Order{ID: "A-1", Items: mugs, Total: 12, Subtotal: 9, Tax: 2, Shipping: 3, Discount: 0.5})
		},
	} {
		f.Serve(req, func(ctx context.Context) { require.NoError(t, operation(ctx)) })
		assertParams(t, want+visit, f.taken(1)[0])
	}
}

func TestOperationsNameWhatIsWrong(t *testing.T) {
	t.Parallel()
	f := setup(t)
	c, ctx := f.client, t.Context()
	for problem, err := range map[string]error{
		"needs an absolute Page.URL":     c.ReportPageView(ctx, Visit{Page: event.Page{URL: "shop.example"}}),
		"ids in Dimensions":              c.ReportPageView(ctx, Visit{Dimensions: map[int]string{0: "a"}}),
		"PageViewID must be":             c.ReportPageView(ctx, Visit{PageViewID: "abcdefg"}),
		"ClientHints must be":            c.ReportPageView(ctx, Visit{ClientHints: "[]"}),
		"Location.Country must be":       c.ReportPageView(ctx, Visit{Location: Location{Country: "Greece"}}),
		"Location.Region must be":        c.ReportPageView(ctx, Visit{Location: Location{Region: "Attica"}}),
		"Location.Latitude must be":      c.ReportPageView(ctx, Visit{Location: Location{Latitude: math.NaN()}}),
		"needs a Category and an Action": c.ReportEvent(ctx, Event{Category: "video", Action: " \x00"}),
		"Value of an event":              c.ReportEvent(ctx, Event{Category: "c", Action: "a", Value: new(1e50)}),
		"needs a Keyword":                c.ReportSearch(ctx, Search{Keyword: "0"}),
		"Results of a search":            c.ReportSearch(ctx, Search{Keyword: "mug", Results: new(-1)}),
		"ID of a goal":                   c.ReportGoal(ctx, Goal{}),
		"Revenue of a goal":              c.ReportGoal(ctx, Goal{ID: 1, Revenue: new(math.Inf(1))}),
		"needs a SKU or Categories":      c.ReportProductView(ctx, ProductView{Name: "Mug"}),
		"Price of a product":             c.ReportProductView(ctx, ProductView{SKU: "1", Price: -1}),
		"cart[0].quantity must":          c.ReportCart(ctx, Cart{Items: []event.Item{{SKU: "1", Quantity: -1}}}),
		"Total of a cart":                c.ReportCart(ctx, Cart{Total: math.NaN()}),
		"order.id is required":           c.ReportOrder(ctx, Order{}),
		"order.total must be at most":    c.ReportOrder(ctx, Order{ID: "1", Total: 1e50}),
		"Subtotal of an order":           c.ReportOrder(ctx, Order{ID: "1", Subtotal: -1}),
	} {
		require.ErrorContains(t, err, problem)
	}
	assert.Zero(t, f.Status().Tasks.Accepted)
}

func TestTextArrivesUnchanged(t *testing.T) {
	t.Parallel()
	f := setup(t)
	const text = vendortest.AwkwardText
	items := []event.Item{{SKU: text, Name: text, Categories: []string{text}, Quantity: 1}}
	f.track(
		event.Event{Type: event.ViewItem, Page: event.Page{Title: text}, Items: items},
		event.Event{Type: event.Search, Query: text},
		event.Event{Type: event.Purchase, Currency: "EUR", Order: event.Order{ID: text}, Items: items, Visitor: event.Visitor{UserID: text}},
	)
	got := f.taken(3)
	assert.Equal(t, []sandbox.Item{{SKU: text, Name: text, Categories: []string{text}}}, got[0].Items)
	assert.Equal(t, []sandbox.Item{{SKU: text, Name: text, Categories: []string{text}, Quantity: 1}}, got[2].Items)
	for _, value := range []string{got[0].Params.Get("action_name"), got[1].Params.Get("search"), got[2].OrderID, got[2].Params.Get("uid")} {
		assert.Equal(t, text, value)
	}
}

func TestBatchGoesOldestFirstWhateverThePriority(t *testing.T) {
	t.Parallel()
	f := setup(t)
	start := time.Now().Add(-time.Minute).Truncate(time.Second)
	order, second, first := vendortest.Purchase(), pageViewOf(event.Visitor{IP: "203.0.113.2"}), pageViewOf(event.Visitor{IP: "203.0.113.1"})
	order.Time, second.Time, first.Time = start.Add(2*time.Millisecond), start.Add(time.Millisecond), start
	f.track(order, second, first)

	var addresses []string
	for _, e := range f.taken(3) {
		addresses = append(addresses, e.Params.Get("cip"))
	}
	assert.Equal(t, []string{"203.0.113.1", "203.0.113.2", "203.0.113.7"}, addresses)
	assert.Equal(t, 1, f.sandbox.Matomo.Stats().Requests)
}

func TestVisitorID(t *testing.T) {
	t.Parallel()
	f := setup(t, withoutToken)
	id := func(v event.Visitor) string {
		f.track(pageViewOf(v))
		return f.taken(1)[0].Params.Get("_id")
	}
	session := id(event.Visitor{ID: "s-77"})
	assert.Equal(t, "0bbdc4262cb09fd2", session, "a change would split every open visit")
	assert.Equal(t, session, id(event.Visitor{ID: "s-77", UserID: "5021", IP: "203.0.113.9"}))
	assert.NotEqual(t, session, id(event.Visitor{ID: "s-78"}))

	browser := id(event.Visitor{IP: "203.0.113.7", UserAgent: "Firefox"})
	assert.Equal(t, browser, id(event.Visitor{IP: "203.0.113.7", UserAgent: "Firefox"}))
	assert.NotEqual(t, browser, id(event.Visitor{IP: "203.0.113.8", UserAgent: "Firefox"}))
	stranger := id(event.Visitor{})
	assert.NotEqual(t, stranger, id(event.Visitor{}), "strangers are not one visitor")

	withCookie := func(name, value string) string {
		return id(event.Visitor{ID: "s-77", Cookies: map[string]string{name: value}})
	}
	assert.Equal(t, "0123456789abcdef", withCookie("_pk_id.1.1fff", "0123456789ABCDEF.1797840000."))
	assert.Equal(t, session, withCookie("_pk_id.12.1fff", "0123456789abcdef.1797840000."))
	assert.Equal(t, session, withCookie("_pk_id.1.1fff", "0123456&cip=1def.1797840000."))
	assert.Equal(t, session, withCookie("_pk_id.1.1fff", "0123.1797840000."))
}

func TestWithoutATokenNothingNeedsOne(t *testing.T) {
	t.Parallel()
	f := setup(t, withoutToken)
	f.Run(func(ctx context.Context) {
		for _, age := range []time.Duration{23 * time.Hour, 25 * time.Hour} {
			require.NoError(t, f.client.ReportGoal(ctx, Goal{ID: 1, Visit: Visit{
				Time: time.Now().Add(-age), Visitor: event.Visitor{IP: "203.0.113.7"}, Location: Location{Country: "GR", Latitude: 1},
			}}))
		}
	})
	assertParams(t, "idgoal=1&lang=04236778371869278407", f.taken(1)[0])
	letters := f.DeadLetters()
	require.Len(t, letters, 1)
	assert.Contains(t, letters[0].Message, "only with a token")
}

func TestEndpoint(t *testing.T) {
	t.Parallel()
	for given, want := range map[string]string{
		"":                             "/matomo.php",
		"/stats/":                      "/stats/matomo.php",
		"/matomo.php":                  "/matomo.php",
		"/piwik.php":                   "/piwik.php",
		"/?queuedtracking=0":           "/matomo.php?queuedtracking=0",
		"/matomo.php?queuedtracking=0": "/matomo.php?queuedtracking=0",
	} {
		var s sender
		require.NoError(t, s.configure(Config{URL: "https://matomo.example" + given, SiteID: "1"}))
		assert.Equal(t, "https://matomo.example"+want, s.endpoint)
	}
}

func TestNothingSupersedesAnOrder(t *testing.T) {
	t.Parallel()
	f, key := setup(t), runner.Key("s-77")
	f.Run(func(ctx context.Context) {
		require.NoError(t, f.client.Track(ctx, vendortest.Prepare(t, vendortest.Purchase()), key))
		require.NoError(t, f.client.ReportOrder(ctx, Order{ID: "A-1"}, key))
		require.NoError(t, f.client.ReportCart(ctx, Cart{}, key))
	})
	f.taken(3)
}

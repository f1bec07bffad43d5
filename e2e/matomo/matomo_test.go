package matomo

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

const browser = "Mozilla/5.0 (X11; Linux x86_64; rv:120.0) Gecko/20100101 Firefox/120.0"

// began is a full hour, so that no journey crosses midnight, where Matomo starts a new visit.
var began = time.Now().Add(-time.Hour).Truncate(time.Hour)

// journey returns a shopper's landing page, product page, cart and order.
func journey(n int) []event.Event {
	mugs := []event.Item{{SKU: "411", Name: "Mug", Price: 10, Quantity: 1 + n%3}}
	events := []event.Event{
		{Type: event.PageView, Page: event.Page{URL: fmt.Sprintf("https://shop.example/landing/%d?utm_campaign=c%d", n%4, n%3), Title: "Welcome"}},
		{Type: event.ViewItem, Page: event.Page{URL: "https://shop.example/mug"}, Items: mugs},
		{Type: event.AddToCart, Page: event.Page{URL: "https://shop.example/mug"}, Items: mugs, Cart: mugs},
		{Type: event.Purchase, Page: event.Page{URL: "https://shop.example/thanks"}, Items: mugs, Order: event.Order{ID: fmt.Sprint("o", n), Total: 30}},
	}
	for i := range events {
		e := &events[i]
		e.Currency, e.Time = "EUR", began.Add(time.Duration(i)*time.Minute+time.Duration(n)*time.Second)
		e.Visitor = event.Visitor{ID: fmt.Sprint("session-", n), IP: fmt.Sprintf("198.18.%d.7", n), UserAgent: browser, Language: "el-GR,en;q=0.8"}
		if n >= 20 && i > 0 { // These have Matomo's tracker too.
			e.Visitor.Cookies = map[string]string{"_pk_ref.1.1fff": fmt.Sprintf(`["c%d","",1797900000,""]`, n%3)}
		}
	}
	return events
}

// day returns the events of 36 shoppers, of whom 24 buy, in the order of their times.
func day() (events []event.Event) {
	for n := range 36 {
		events = append(events, journey(n)[:4-n/24]...)
	}
	slices.SortFunc(events, func(a, b event.Event) int { return a.Time.Compare(b.Time) })
	return events
}

// One Matomo serves all, one after another, because it is slow to start.
func TestMatomo(t *testing.T) {
	server := testserver.Matomo(t)
	for name, test := range map[string]func(*testing.T, *testserver.MatomoServer){
		"every way of sending gives the books of a quiet day": testBooks,
		"a slow Matomo gets each entry once":                  testSlow,
		"a late cookie and a login keep one visit each":       testIdentity,
		"a later order belongs to the campaign":               testAttribution,
		"a repeated order leaves one conversion and no cart":  testRepeats,
		"long text fails no batch":                            testText,
	} {
		t.Run(name, func(t *testing.T) { test(t, server) })
	}
}

func testBooks(t *testing.T, server *testserver.MatomoServer) {
	events, s := day(), newSite(t, server)
	quiet := s.open(patient)
	for _, e := range events {
		quiet.track(e)
		require.NoError(t, quiet.Runner.Flush(t.Context()))
	}
	want := s.books()
	require.Equal(t, []int{36, 24, 12, 72}, []int{len(want.Visits), len(want.Orders), len(want.Carts), len(want.Actions)})
	require.Equal(t, []string{"0"}, s.rows(`SELECT count(*) FROM log_conversion WHERE referer_type = 1`), "no order is direct")

	// outage sends most events while Matomo is down, and the rest while the backlog drains.
	outage := func(s *site, send ...func(...event.Event)) {
		s.down.Store(true)
		for i, e := range events {
			if i == 90 {
				require.Eventually(s.t, func() bool { return s.refused.Load() > 3 }, 3*time.Minute, 10*time.Millisecond)
				s.down.Store(false)
				require.Eventually(s.t, func() bool { return len(s.rows(`SELECT idvisit FROM log_visit`)) > 0 }, 3*time.Minute, time.Millisecond)
			}
			send[i%len(send)](e)
		}
	}
	for door, send := range map[string]func(*shop) func(...event.Event){
		"Go": func(s *shop) func(...event.Event) { return s.track }, "HTTP": func(s *shop) func(...event.Event) { return s.post },
	} {
		for name, run := range map[string]func(*site) *shop{
			"one request": func(s *site) *shop {
				app := s.open(patient)
				send(app)(events...)
				return app
			},
			"an outage": func(s *site) *shop {
				app := s.open(patient)
				outage(s, send(app))
				return app
			},
			"an outage with two workers on Redis": func(s *site) *shop {
				vars := patient + "APP_DEFERRED_TASK_REDIS_URL=" + testserver.Redis(s.t).URL()
				worker, _ := s.open(vars), s.open(vars)
				vars += " APP_DEFERRED_TASK_MODE=queue"
				outage(s, send(s.open(vars)), send(s.open(vars)))
				return worker
			},
		} {
			t.Run(name+", from "+door, func(t *testing.T) {
				s := newSite(t, server)
				run(s).settle(len(events))
				assert.Equal(t, want, s.books())
			})
		}
	}
}

func testSlow(t *testing.T, server *testserver.MatomoServer) {
	s := newSite(t, server)
	slow := slowGateway{perEntry: 45 * time.Millisecond, requests: make(chan *http.Request, 1000)}
	var views []event.Event
	for n := range 300 {
		views = append(views, journey(n % 100)[0])
	}
	// The timeout is the default, so only a clock that no stall moves can show that every batch fits it.
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(began.Add(time.Hour)))
		app := (&site{MatomoServer: server, t: t, gateway: s.gateway, transport: vendortest.InMemory(slow.ServeHTTP)}).open("")
		app.track(views...)
		assert.Zero(t, app.settle(300).Failed)
	})
	for len(slow.requests) > 0 {
		s.ServeHTTP(httptest.NewRecorder(), <-slow.requests)
	}
	assert.Len(t, s.books().Actions, 300)
}

func testIdentity(t *testing.T, server *testserver.MatomoServer) {
	for name, vars := range map[string]string{"with a token": "", "without": "APP_MATOMO_TOKEN_AUTH="} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, server)
			late, member := journey(0), journey(1)
			for i := 1; i < 3; i++ { // The landing page and the webhook's purchase have no cookie.
				late[i].Visitor.Cookies = map[string]string{"_pk_id.1.1fff": "0123456789abcdef.1797840000."}
			}
			member[1].Visitor.UserID, member[2].Visitor.UserID, member[3].Visitor.UserID = "5021", "5021", "5021"
			app := s.open(patient + vars)
			for i := range late {
				app.track(late[i], member[i])
			}
			app.settle(8)
			assert.Equal(t, []string{"c0 el-gr o0", "c1 el-gr o1 5021"}, s.rows(`
				SELECT CONCAT_WS(' ', v.referer_name, location_browser_lang, idorder, user_id) r FROM log_visit v LEFT JOIN log_conversion USING (idvisit) ORDER BY r`))
		})
	}
}

func testAttribution(t *testing.T, server *testserver.MatomoServer) {
	s := newSite(t, server)
	app := s.open(patient)
	// order returns the purchase of a shopper whom a campaign brought three hours before.
	order := func(n int, cookie string) event.Event {
		visit, order := journey(n)[0], journey(n)[3]
		visit.Time, visit.Page.URL = order.Time.Add(-3*time.Hour), "https://shop.example/?mtm_campaign=winter-sale&mtm_kwd=mugs"
		app.track(visit)
		order.Visitor.Cookies = map[string]string{"_pk_ref.1.1fff": cookie, "_pk_ref.2.1fff": `["another-site","",1797900001,""]`}
		return order
	}
	// during tracks e in the handler of r.
	during := func(r *http.Request, e event.Event) {
		app.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			assert.NoError(t, app.Track(r.Context(), e))
		})).ServeHTTP(httptest.NewRecorder(), r)
	}
	const winter = `["winter-sale","mugs",1797900000,""]`

	own, thanks := order(0, ""), httptest.NewRequest(http.MethodGet, "/thanks", nil)
	thanks.Header = http.Header{"User-Agent": {browser}, "Cookie": {"_pk_ref.1.1fff=" + url.PathEscape(winter)}}
	during(thanks, own)
	webhook := httptest.NewRequest(http.MethodPost, "/paid", nil)
	webhook.Header.Set("User-Agent", "Payments/1.0")
	during(webhook, order(1, winter))
	app.post(order(2, winter), order(3, `["","",1797900000,"https://news.example/mugs?email=ana%40mail.example"]`),
		order(4, `["50%ff `+strings.Repeat("İ", 300)+`","`+strings.Repeat("&", 300)+`",1797900000,""]`), order(5, ""))

	assert.Zero(t, app.settle(12).Failed)
	assert.Equal(t, []string{"o0 6 winter-sale mugs", "o1 6 winter-sale mugs", "o2 6 winter-sale mugs", "o3 3 news.example", "o4 6", "o5 1"},
		s.rows(`SELECT TRIM(CONCAT_WS(' ', idorder, referer_type, IF(idorder = 'o4', '', CONCAT_WS(' ', referer_name, referer_keyword)))) r FROM log_conversion ORDER BY r`))
}

func testRepeats(t *testing.T, server *testserver.MatomoServer) {
	anonymise := func(on string) {
		_, err := server.DB.ExecContext(context.Background(), "REPLACE INTO `option` VALUES ('PrivacyManager.anonymizeOrderId', ?, 0)", on)
		require.NoError(t, errors.Join(err, server.ClearCache()))
	}
	anonymise("1")
	s, events := newSite(t, server), journey(0)
	app := s.open(patient)
	app.track(events...)
	app.settle(4)
	app.track(events[3])    // the thanks page is reloaded
	app.post(events[2:]...) // the shop sends cart and order again
	assert.Equal(t, map[string]int64{"duplicate": 3}, app.settle(7).Dropped)
	require.Len(t, s.books().Orders, 1)
	assert.NotContains(t, s.books().Orders[0], " o0 ", "the order's id is anonymised")
	assert.Empty(t, s.books().Carts)
	anonymise("0")

	s = newSite(t, server)
	s.loseAnswer.Store(true)
	app = s.open(patient)
	app.post(events...)
	assert.Positive(t, app.settle(4).Failed)
	assert.Equal(t, []int{1, 0, 2}, []int{len(s.books().Orders), len(s.books().Carts), len(s.books().Actions)})
}

func testText(t *testing.T, server *testserver.MatomoServer) {
	s := newSite(t, server)
	var events []event.Event
	for n, pad := range []string{"", "x", "&x", "'<İ"} {
		long := pad + strings.Repeat("茶", 1400)
		j := journey(n)
		j[0].Page = event.Page{URL: "https://shop.example/" + long[:1200+len(pad)], Title: long, Referrer: "https://news.example/" + long[:1800+len(pad)]}
		j[1].Items = []event.Item{{SKU: "411", Name: long, Categories: []string{long}, Price: 10}}
		j[2].Cart, j[3].Items = j[1].Items, j[1].Items
		search := j[0]
		search.Type, search.Query = event.Search, long[:1035+len(pad)]
		odd := journey(10 + n)[0]
		odd.Visitor.UserAgent = strings.ReplaceAll(browser, "120", strings.Repeat("1", 150))
		events = append(events, append(j, search, odd)...)
	}
	app := s.open(patient + "APP_MATOMO_MAX_ATTEMPTS=1")
	app.post(events...)
	status := app.settle(len(events))
	assert.Zero(t, status.Failed, status.LastError)
	assert.Equal(t, []int{4, 16}, []int{len(s.books().Orders), len(s.books().Actions)})
}

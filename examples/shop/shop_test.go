package main

import (
	"context"
	"html"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/sandbox"
)

// newApp returns an app that reports to fake vendors.
func newApp(t *testing.T) (*postlude.App, *sandbox.Sandbox) {
	t.Helper()
	vendors, err := sandbox.Start(sandbox.Config{Products: skus()})
	require.NoError(t, err)
	t.Cleanup(func() { vendors.Close() })

	cfg, err := config.Load(vendors.Env())
	require.NoError(t, err)
	cfg.DataDir, cfg.Logger = t.TempDir(), slog.New(slog.NewTextHandler(t.Output(), nil))
	cfg.ProjectAgora.LookupTimeout, cfg.Advisable.LookupTimeout = time.Minute, time.Minute
	app, err := postlude.New(t.Context(), cfg)
	require.NoError(t, err)
	return app, vendors
}

// open serves handler until the test ends or stop is called.
func open(t *testing.T, app *postlude.App, handler http.Handler) (b *browser, stop func()) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	ctx, stop := context.WithCancel(t.Context())
	served := make(chan error, 1)
	go func() { served <- serve(ctx, listener, handler, app) }()
	t.Cleanup(func() { assert.NoError(t, <-served) })
	return newBrowser(t, "http://"+listener.Addr().String()), stop
}

func arrived[T any](t *testing.T, log *sandbox.Log[T], n int) []T {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), waitTimeout)
	defer cancel()
	records, err := log.Wait(ctx, n)
	require.NoError(t, err)
	return records
}

func TestASaleIsCreditedToItsAd(t *testing.T) {
	t.Parallel()
	app, vendors := newApp(t)
	b, _ := open(t, app, newShop(app))

	ad := regexp.MustCompile(`href="(/sponsored/(\d+)\?ad=([^"]+))"`).FindStringSubmatch(b.get("/"))
	require.NotNil(t, ad)
	adID, err := url.QueryUnescape(ad[3])
	require.NoError(t, err)
	assert.Contains(t, html.UnescapeString(b.get(ad[1])), `name="ad" value="`+adID+`"`)
	b.post("/cart", url.Values{"sku": {ad[2]}, "ad": {adID}})
	assert.Contains(t, b.post("/cart", url.Values{"sku": {ad[2]}}), "Basket (2)")
	assert.Contains(t, b.post("/orders", url.Values{"email": {"guest@mail.example"}}), "Basket (0)")

	p, _ := findProduct(ad[2])
	assert.Equal(t, []sandbox.Item{{SKU: p.SKU, Price: p.Price, Quantity: 2, Total: 2 * p.Price, AdID: adID}},
		arrived(t, vendors.ProjectAgora.Orders, 1)[0].Items)
	assert.Contains(t, arrived(t, vendors.ProjectAgora.Impressions, 2), adID)
	assert.Equal(t, []string{adID}, arrived(t, vendors.ProjectAgora.Clicks, 1))
	assert.Empty(t, vendors.Problems())
}

func TestASearchStaysText(t *testing.T) {
	t.Parallel()
	app, vendors := newApp(t)
	b, _ := open(t, app, newShop(app))

	const query = `<i>"τσάι" & ☕`
	page := b.get("/search?q=" + url.QueryEscape(query))
	assert.NotContains(t, page, "<i>")
	assert.Contains(t, html.UnescapeString(page), query)
	assert.Equal(t, query, arrived(t, vendors.Meta.Events, 1)[0].Search)
}

func TestARequestUnderWayAtShutdownIsStillTracked(t *testing.T) {
	t.Parallel()
	app, vendors := newApp(t)
	stopping := make(chan func(), 1)
	b, stop := open(t, app, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		closing := make(chan struct{})
		r.Context().Value(http.ServerContextKey).(*http.Server).RegisterOnShutdown(func() { close(closing) })
		(<-stopping)()
		<-closing
		assert.NoError(t, app.Track(r.Context(), event.Event{Type: event.Search, Query: "last"}))
	}))
	stopping <- stop

	b.get("/")
	assert.Equal(t, "last", arrived(t, vendors.Meta.Events, 1)[0].Search)
}

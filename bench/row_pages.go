package main

import (
	"context"
	"errors"
	"fmt"
	"html/template"
	"maps"
	"math"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/sandbox"
)

const (
	p99Ms metric = "ms, p99"

	plainPages    = "no tracking"
	shopPages     = "Postlude, an event a page, 1 in 20 a purchase"
	purchasePages = "Postlude, a purchase a page"

	// roleVariable makes this program the web app of the side that it names.
	roleVariable = "POSTLUDE_BENCH_ROLE"
)

// pagesPerPurchase is by side. The other pages track a product view.
var pagesPerPurchase = map[string]int{plainPages: 20, shopPages: 20, purchasePages: 1}

var pagesRow = row{
	name: "pages", title: "page latency at 1,000 requests a second with all five vendors hanging", rounds: 5,
	sides: []side{{plainPages, loadPages(plainPages)}, {shopPages, loadPages(shopPages)}, {purchasePages, loadPages(purchasePages)}},
	targets: []target{{"p99 at most 3.6 ms higher with a purchase a page", func(r *results) float64 {
		return r.median(purchasePages, p99Ms) - r.median(plainPages, p99Ms)
	}, math.Inf(-1), 3.6}},
}

// vendors starts the five fake vendors, and adds them to vars.
func (t *trial) vendors(vars variables) (*sandbox.Sandbox, error) {
	vendors, err := sandbox.Start(sandbox.Config{})
	if err != nil {
		return nil, err
	}
	t.atEnd(vendors.Close)
	maps.Copy(vars, vendors.Env())
	return vendors, nil
}

// loadPages runs the web app as a process of its own. The load lasts long enough
// for calls to hang, time out and open the breakers, and for tasks to be queued.
func loadPages(role string) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		vars := t.dataDir()
		vendors, err := t.vendors(vars)
		if err != nil {
			return err
		}
		for _, v := range vendors.Vendors() {
			v.SetFault(sandbox.Hang)
		}
		self, err := os.Executable()
		if err != nil {
			return err
		}
		web, err := t.serve(ctx, vars.with(roleVariable, role), self)
		if err != nil {
			return err
		}
		n := t.size(8000)
		if err := errors.Join(t.timePages(ctx, "http://"+web.addr, n), web.stop()); err != nil || role == plainPages {
			return err
		}
		return t.checkKept(ctx, vars, len(vendors.Vendors()), n/pagesPerPurchase[role])
	}
}

// timePages starts a request each millisecond, whether or not earlier ones have ended.
func (t *trial) timePages(ctx context.Context, url string, n int) error {
	latencies := make([]float64, n)
	group, ctx := errgroup.WithContext(ctx)
	start := time.Now()
	for i := 0; i < n && ctx.Err() == nil; i++ {
		time.Sleep(time.Until(start.Add(time.Duration(i) * time.Millisecond)))
		sent := time.Now()
		group.Go(func() error {
			err := call(ctx, http.MethodGet, url, nil)
			latencies[i] = per(time.Since(sent), time.Millisecond, 1)
			return err
		})
	}
	err := group.Wait()
	t.record(medianMs, quantile(latencies, 0.5))
	t.record(p99Ms, quantile(latencies, 0.99))
	return err
}

// checkKept reads from the queue that the web app left whether each service's
// share of n purchases is still there.
func (t *trial) checkKept(ctx context.Context, vars variables, services, n int) error {
	app, err := t.open(ctx, vars.queueMode())
	if err != nil {
		return err
	}
	status, err := app.Runner.Status(ctx)
	if err == nil && len(status.Services) != services {
		err = fmt.Errorf("the ledger has %d services, not %d", len(status.Services), services)
	}
	for name, s := range status.Services {
		if c := s.Tasks; c.Accepted < int64(n) || c.Queued+c.Dead != c.Accepted {
			err = errors.Join(err, fmt.Errorf("%s did not keep all of %d purchases: %+v", name, n, c))
		}
	}
	return err
}

var thanks = template.Must(template.New("").Parse(`<!doctype html><title>{{.Page.Title}}</title>
<h1>Order {{.Order.ID}}</h1><ul>{{range .Items}}<li>{{.Quantity}} × {{.Name}}{{end}}</ul>`))

// servePages is the web app. It serves until ctx ends.
func servePages(ctx context.Context, role string) (err error) {
	var app *postlude.App
	var pages atomic.Int64
	var handler http.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		page := int(pages.Add(1))
		e := newPurchase(page)
		e.Visitor.Email = e.Order.ID + e.Visitor.Email // Manago keeps only the latest state of a contact.
		if page%pagesPerPurchase[role] != 0 {
			e.Type, e.Order = event.ViewItem, event.Order{}
		}
		if app != nil {
			if err := app.Track(r.Context(), e); err != nil {
				http.Error(w, err.Error(), http.StatusInternalServerError)
				return
			}
		}
		_ = thanks.Execute(w, e) // The client reports a broken page.
	})
	if role != plainPages {
		if app, err = postlude.Open(ctx); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, shutdown(app, 8*time.Second)) }()
		handler = app.Middleware(handler)
	}
	server := &http.Server{Addr: os.Getenv("APP_WORKER_ADDR"), Handler: handler, ReadHeaderTimeout: time.Minute}
	defer context.AfterFunc(ctx, func() { server.Close() })() // The load has ended by then.
	if err := server.ListenAndServe(); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

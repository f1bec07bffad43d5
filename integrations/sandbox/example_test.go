package sandbox_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/sandbox"
)

// checkout is the handler under test.
func checkout(app *postlude.App) http.Handler {
	return app.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		err := app.Track(r.Context(), event.Event{
			Type: event.Purchase, Currency: "EUR", Order: event.Order{ID: "1042", Total: 59.9},
			Items: []event.Item{{SKU: "411", Price: 29.95, Quantity: 2}},
		})
		if err != nil {
			slog.Error("purchase not tracked", "error", err)
		}
		fmt.Fprint(w, "Thank you")
	}))
}

// must replaces require.NoError.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Test a handler of your own: point an app at the fakes, make a request,
// and look at what arrived.
func Example() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()

	vendors := must(sandbox.Start(sandbox.Config{}))
	defer vendors.Close()
	cfg := must(config.Load(vendors.Env()))
	cfg.DataDir = "" // no files
	app := must(postlude.New(ctx, cfg))
	defer app.Shutdown(ctx) //nolint:errcheck // nothing is left to send

	req := httptest.NewRequest(http.MethodPost, "https://shop.example/checkout", nil)
	req.Header.Set("User-Agent", "Mozilla/5.0 Firefox/120.0") // Meta takes no event without one
	checkout(app).ServeHTTP(httptest.NewRecorder(), req)

	e := must(vendors.Meta.Events.Wait(ctx, 1))[0]
	fmt.Println(e.Name, e.ID, e.Value, e.Currency, e.URL)
	fmt.Println("problems:", vendors.Problems())
	// Output:
	// Purchase order-1042 59.9 EUR https://shop.example/checkout
	// problems: []
}

// An outage reaches neither the page nor the other vendors, and loses nothing.
func ExampleVendor_SetFault() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()

	vendors := must(sandbox.Start(sandbox.Config{}))
	defer vendors.Close()
	vars := vendors.Env()
	vars["APP_CB_DEFAULT_COOLDOWN_SECONDS"] = "0.1"
	vars["APP_DEFERRED_TASK_BUDGET_SECONDS"], vars["APP_META_TIMEOUT_SECONDS"] = "60", "30" // for a slow machine
	cfg := must(config.Load(vars))
	cfg.DataDir = ""
	app := must(postlude.New(ctx, cfg))
	defer app.Shutdown(ctx) //nolint:errcheck // nothing is left to send

	vendors.Meta.SetFault(sandbox.ServerError)
	req, page := httptest.NewRequest(http.MethodPost, "https://shop.example/checkout", nil), httptest.NewRecorder()
	req.Header.Set("User-Agent", "Mozilla/5.0 Firefox/120.0")
	checkout(app).ServeHTTP(page, req)
	fmt.Println("page:", page.Body)
	fmt.Println("Matomo has order", must(vendors.Matomo.Entries.Wait(ctx, 1))[0].OrderID)
	fmt.Println("Meta answered", must(vendors.Meta.Calls.Wait(ctx, 1))[0].Status)

	vendors.Meta.SetFault(sandbox.Healthy)
	fmt.Println("Meta has order", must(vendors.Meta.Events.Wait(ctx, 1))[0].OrderID)
	// Output:
	// page: Thank you
	// Matomo has order 1042
	// Meta answered 500
	// Meta has order 1042
}

package postlude_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/sandbox"
)

// A whole program: it serves until SIGTERM, then stops the server and the app,
// in that order.
func ExampleOpen() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	app, err := postlude.Open(ctx)
	if err != nil {
		log.Print(err)
		return
	}

	mux := http.NewServeMux()
	mux.HandleFunc("GET /", func(w http.ResponseWriter, r *http.Request) {
		if err := app.Track(r.Context(), event.Event{Type: event.PageView}); err != nil {
			log.Print(err)
		}
		fmt.Fprintln(w, "Welcome")
	})
	server := &http.Server{Addr: "127.0.0.1:8080", Handler: app.Middleware(mux), ReadHeaderTimeout: 5 * time.Second}
	go func() {
		log.Print(server.ListenAndServe())
		stop()
	}()
	<-ctx.Done()

	// The signal has ended ctx, so the stop needs a deadline of its own.
	ctx, cancel := context.WithTimeout(context.Background(), 25*time.Second)
	defer cancel()
	if err := errors.Join(server.Shutdown(ctx), app.Shutdown(ctx)); err != nil {
		log.Print(err)
	}
}

// A purchase goes to every vendor that is on, once the handler has returned.
func ExampleApp_Track() {
	vendors, err := sandbox.Start(sandbox.Config{})
	if err != nil {
		panic(err)
	}
	defer vendors.Close()
	cfg, err := config.Load(vendors.Env())
	if err != nil {
		panic(err)
	}
	cfg.DataDir = "" // no files
	app, err := postlude.New(context.Background(), cfg)
	if err != nil {
		panic(err)
	}

	thanks := app.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		err := app.Track(r.Context(), event.Event{
			Type:     event.Purchase,
			Visitor:  event.Visitor{Email: "eleni@mail.example"},
			Currency: "EUR",
			Order:    event.Order{ID: "1042", Total: 59.9},
			Items:    []event.Item{{SKU: "411", Price: 29.95, Quantity: 2}},
		})
		fmt.Println("in the handler:", err, vendors.Meta.Events.Total())
	}))
	request := httptest.NewRequest(http.MethodGet, "https://shop.example/thanks", nil)
	request.Header.Set("User-Agent", "Mozilla/5.0 Firefox/120.0")
	thanks.ServeHTTP(httptest.NewRecorder(), request)

	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	if err := app.Shutdown(ctx); err != nil {
		panic(err)
	}
	for _, e := range vendors.Meta.Events.All() {
		fmt.Println("Meta got", e.Name, e.ID, e.Value, e.URL)
	}
	// Output:
	// in the handler: <nil> 0
	// Meta got Purchase order-1042 59.9 https://shop.example/thanks
}

package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/event"
)

// webApp is the shop that the test binary becomes in a child process.
// GET /view?id=A&id=B tracks a product view for each id, and GET /ledger?service=S
// answers with the counts of a service.
func webApp() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, nil)))
	app, err := postlude.Open(ctx)
	if err != nil {
		return err
	}

	mux := http.NewServeMux()
	mux.HandleFunc("GET /view", func(w http.ResponseWriter, r *http.Request) {
		for _, id := range r.URL.Query()["id"] {
			if err := app.Track(r.Context(), view(id)); err != nil {
				http.Error(w, err.Error(), http.StatusInternalServerError)
				return
			}
		}
	})
	mux.HandleFunc("GET /ledger", func(w http.ResponseWriter, r *http.Request) {
		status, err := app.Runner.Status(r.Context())
		if err == nil {
			err = json.NewEncoder(w).Encode(status.Services[r.FormValue("service")].Tasks)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	})
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	server := &http.Server{Handler: app.Middleware(mux), ReadHeaderTimeout: patience}
	go server.Serve(listener) //nolint:errcheck // It ends with Shutdown.
	fmt.Fprintf(os.Stderr, "shop listening url=http://%s\n", listener.Addr())

	<-ctx.Done()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	return errors.Join(server.Shutdown(ctx), app.Shutdown(ctx))
}

const productURL = "https://shop.example/p/"

// view is an event that Meta knows by its id, and Matomo by its URL.
func view(id string) event.Event {
	return event.Event{
		Type: event.ViewItem, ID: id, Currency: "EUR",
		Page:    event.Page{URL: productURL + id},
		Visitor: event.Visitor{ID: "s-77", IP: "203.0.113.7", UserAgent: "Mozilla/5.0 Firefox/120.0"},
		Items:   []event.Item{{SKU: "411", Name: "Mug", Price: 29.95}},
	}
}

// Command webapp is the rig's shop. POST /track takes a JSON array of events and
// tracks each; POST /track?durable tracks them as durable.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/caarlos0/env/v11"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/runner"
)

func main() {
	slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug})))
	if err := run(); err != nil {
		slog.Error("web app failed", "error", err)
		os.Exit(1)
	}
}

func run() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	cfg, err := config.Load(env.ToMap(os.Environ()))
	if err != nil {
		return err
	}
	app, err := postlude.New(ctx, cfg)
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.Handle("POST /track", track(app))
	server := &http.Server{Handler: app.Middleware(mux), ReadHeaderTimeout: 5 * time.Second}
	go server.Serve(listener) //nolint:errcheck // It ends with Shutdown.
	slog.Info("web app listening", "url", "http://"+listener.Addr().String())

	<-ctx.Done()
	return errors.Join(within(time.Minute, server.Shutdown), within(cfg.Runner.Budget+5*time.Second, app.Shutdown))
}

func within(limit time.Duration, stop func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	return stop(ctx)
}

func track(app *postlude.App) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var events []event.Event
		if err := json.NewDecoder(r.Body).Decode(&events); err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		var opts []runner.Option
		if r.URL.Query().Has("durable") {
			opts = append(opts, runner.Durable())
		}
		for _, e := range events {
			if err := app.Track(r.Context(), e, opts...); err != nil {
				http.Error(w, err.Error(), http.StatusServiceUnavailable)
				return
			}
		}
		w.WriteHeader(http.StatusAccepted)
	}
}

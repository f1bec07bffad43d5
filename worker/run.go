package worker

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/admin"
	"github.com/postlude-dev/postlude/tracing/otlp"
)

// A stop takes at most requestGrace and the runner's ShutdownTime: 20 s by default,
// inside the 30 s that Kubernetes allows.
const requestGrace = 5 * time.Second

type runCmd struct{}

func (*runCmd) Help() string {
	return `The worker always sends, whatever APP_DEFERRED_TASK_MODE says. On SIGTERM or Ctrl-C it finishes the calls in progress and leaves the rest in the queue. A second signal ends it at once. On SIGHUP it reads the secrets of the _FILE variables again.

Examples:

  worker run
  worker run --env-file /etc/postlude/worker.env
  APP_WORKER_ADDR=127.0.0.1:9000 APP_LOG_FORMAT=json worker`
}

func (*runCmd) Run(ctx context.Context, env *environment) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	env.relays = true
	s, err := env.settings(env.loader().LoadWorker)
	if err != nil {
		return err
	}
	// First, so that a worker that cannot serve takes nothing from the queue.
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", s.Addr)
	if err != nil {
		return fmt.Errorf("APP_WORKER_ADDR: %w", err)
	}
	defer listener.Close()
	tracer, stopTracing, err := otlp.FromEnvironment(ctx, "postlude-worker")
	if err != nil {
		return err
	}
	defer stopTracing()
	if tracer != nil {
		s.Runner.Tracer = tracer
	}
	s.Runner.Version = env.options.version()
	app, err := env.newApp(ctx, s.Config)
	if err != nil {
		return err
	}
	served := serve(ctx, listener, app, s, hangups)

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), app.Runner.ShutdownTime())
	defer cancel()
	if err := errors.Join(served, app.Shutdown(ctx)); err != nil {
		return err
	}
	s.Logger.InfoContext(ctx, "worker stopped")
	return nil
}

func (s *settings) routes(app *postlude.App, addr net.Addr) (*admin.Handler, error) {
	return admin.NewHandler(app, admin.Config{
		AdminToken: s.AdminToken, IngestToken: s.IngestToken, Addr: addr, Logger: s.Logger, Tasks: true,
		Breakers: s.DeclaredBreakers, Lookups: s.Lookups,
		Segment: admin.Segment{Currency: s.SegmentCurrency, AnalyticsCategories: s.SegmentAnalyticsCategories, MarketingCategories: s.SegmentMarketingCategories},
	})
}

// serve answers requests until ctx ends.
func serve(ctx context.Context, listener net.Listener, app *postlude.App, s *settings, hangups <-chan os.Signal) error {
	routes, err := s.routes(app, listener.Addr())
	if err != nil {
		return err
	}
	server := &http.Server{
		Handler:           routes,
		ReadHeaderTimeout: 5 * time.Second,
		ReadTimeout:       30 * time.Second,
		WriteTimeout:      time.Minute,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(s.Logger.Handler(), slog.LevelWarn),
	}
	var background sync.WaitGroup
	defer background.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	background.Go(func() { routes.Watch(ctx) })
	background.Go(func() { s.reloadOn(ctx, hangups, app, routes) })
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	s.Logger.InfoContext(ctx, "worker listening", "url", "http://"+listener.Addr().String(), "version", s.Runner.Version)

	select {
	case err = <-failed:
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), requestGrace)
	defer cancel()
	if server.Shutdown(grace) != nil {
		// A client that is cut off has had no 202, and will send again.
		s.Logger.WarnContext(ctx, "closing connections whose requests did not finish in time")
		server.Close()
	}
	return err
}

// reloadOn reads the secrets' files again at each signal, until ctx ends.
func (s *settings) reloadOn(ctx context.Context, signals <-chan os.Signal, app *postlude.App, routes *admin.Handler) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-signals:
		}
		fresh, _, err := s.Reload()
		if err == nil {
			err = errors.Join(routes.SetTokens(fresh.AdminToken, fresh.IngestToken), app.ReloadSecrets(ctx))
		}
		if err != nil {
			s.Logger.ErrorContext(ctx, "some secrets keep their old values", "error", err)
		}
	}
}

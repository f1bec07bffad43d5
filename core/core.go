// Package core is Postlude for a program that reports to no marketing vendor. It starts the runner,
// the breakers and the outbox from the same APP_* variables as package postlude, and links no vendor.
//
//  1. [Open] an [App].
//  2. Give [runner.Register] the app's Runner and each of your services.
//  3. Put [App.Middleware] round your handler, and call [runner.Lane.Defer] or [runner.Lane.DeferTx] in it.
//  4. Call [App.Shutdown] after the HTTP server has stopped.
//
// Package runnertest tests such a handler. The dashboard and the operator's commands are in a second
// program, a worker with the same variables. To erase a shopper or send tasks, it calls worker.Main and registers
// the same services. The worker posts the alerts of APP_ALERT_URL. To post them from this program, see [PostAlerts].
//
// Importing core links modernc.org/sqlite, which registers the database/sql driver
// "sqlite". A program cannot link a second driver of that name.
package core

import (
	"context"
	"log/slog"
	"net/http"
	"os"

	"github.com/caarlos0/env/v11"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/envconfig"
	"github.com/postlude-dev/postlude/internal/wiring"
	"github.com/postlude-dev/postlude/runner"
)

// An App is a runner and its breakers, ready for use from any goroutine.
type App struct {
	// Runner takes your services and functions.
	Runner *runner.Runner
	// Breakers guards calls whose answer the page needs.
	Breakers *breaker.Registry

	wired *wiring.App
}

// Options adapt an app. The zero value gives that of [Open].
type Options struct {
	// Vars, unless it is nil, takes the place of the environment.
	Vars map[string]string
	// Logger takes the logs of all parts. The default is [slog.Default].
	Logger *slog.Logger
	// Runner and Breakers, if set, may change what the variables gave, and set hooks or a tracer.
	Runner   func(*runner.Config)
	Breakers func(*breaker.Config)
	// Alerts says who posts to APP_ALERT_URL. By default a worker must, and the app warns of that as it starts.
	Alerts Alerts
}

// Alerts is the type of [Options.Alerts].
type Alerts struct{ start func(*wiring.App) }

// PostAlerts has the app post the fleet's problems to APP_ALERT_URL, if that is set, as a worker does.
// It is an option because it links an HTTP client, which is over 1 MB.
func PostAlerts() Alerts { return Alerts{(*wiring.App).StartAlerts} }

// Open builds an app from the APP_* variables of the environment. It needs no variable and waits for
// no server, so it succeeds while Redis or a database is down. The error lists every bad variable.
// ctx bounds the start only: the app runs until [App.Shutdown].
//
// A PostgreSQL or MySQL URL needs its database/sql driver imported. With Redis, go-redis's log,
// which is one for the whole process, goes to the app's logger at debug level.
func Open(ctx context.Context) (*App, error) { return OpenWith(ctx, Options{}) }

// OpenWith is [Open] with options.
func OpenWith(ctx context.Context, options Options) (*App, error) {
	if options.Vars == nil {
		options.Vars = env.ToMap(os.Environ())
	}
	cfg, err := envconfig.NewLoader(options.Vars).Load(nil)
	if err != nil {
		return nil, err
	}
	if cfg.Logger = options.Logger; options.Runner != nil {
		options.Runner(&cfg.Runner)
	}
	if options.Breakers != nil {
		options.Breakers(&cfg.Breakers)
	}
	wired, err := wiring.Start(ctx, *cfg, nil)
	if err != nil {
		return nil, err
	}
	if start := options.Alerts.start; start != nil {
		start(wired)
	} else if wired.WantsAlerts() {
		envconfig.Problem{
			Variable: "APP_ALERT_URL",
			Message:  "is set, but this program posts no alerts: run a worker with it, or set Alerts to core.PostAlerts() in core.Options",
		}.Log(ctx, wired.Log)
	}
	wired.Announce(ctx, slog.LevelInfo, "postlude started")
	return &App{Runner: wired.Runner, Breakers: wired.Breakers, wired: wired}, nil
}

// Middleware gives each request a scope: what its handler defers starts when
// the handler has returned. It does not wrap the ResponseWriter.
func (a *App) Middleware(next http.Handler) http.Handler { return a.Runner.Middleware(next) }

// Shutdown delivers or queues what is left, within ctx, and then closes what
// the app opened. Stop the HTTP server first, and pass a fresh deadline, not
// the context that the signal cancelled. A second call waits for the first and
// returns the same result.
func (a *App) Shutdown(ctx context.Context) error { return a.wired.Shutdown(ctx) }

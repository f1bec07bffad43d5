// Package postlude runs a web app's fire-and-forget calls after the response,
// within a time budget, each behind a named circuit breaker. What cannot be
// sent now waits in a queue until its vendor is back.
//
// This package only wires the others together. Open an [App], put
// [App.Middleware] round your handler, call [App.Track] in it, and call
// [App.Shutdown] after the HTTP server has stopped. A program that needs no vendor
// imports package core instead. Packages breaker and runner also work by themselves.
//
// [App.VerifyCredentials] and [App.ReloadSecrets] are for operators' tools, and [App.Policy] is for
// Postlude's own packages.
//
// Importing it links modernc.org/sqlite, which registers the database/sql driver
// "sqlite". A program cannot link a second driver of that name.
package postlude

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"os"
	"slices"
	"sync"

	"github.com/caarlos0/env/v11"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/advisable"
	"github.com/postlude-dev/postlude/integrations/manago"
	"github.com/postlude-dev/postlude/integrations/matomo"
	"github.com/postlude-dev/postlude/integrations/meta"
	"github.com/postlude-dev/postlude/integrations/projectagora"
	"github.com/postlude-dev/postlude/internal/audit"
	"github.com/postlude-dev/postlude/internal/dryrun"
	"github.com/postlude-dev/postlude/internal/envconfig"
	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/internal/wiring"
	"github.com/postlude-dev/postlude/runner"
)

// An App is a runner, its breakers and the vendors' clients, ready for use
// from any goroutine. No field is nil: the client of a vendor that is off does
// nothing.
type App struct {
	dryRunHandle

	// Runner takes functions and services of your own.
	Runner *runner.Runner
	// Breakers guards calls whose answer the page needs.
	Breakers *breaker.Registry

	// The vendors' own operations, with their full fields.
	Meta         *meta.Client
	Matomo       *matomo.Client
	Manago       *manago.Client
	ProjectAgora *projectagora.Client
	Advisable    *advisable.Client

	policy          event.Policy
	vendors         []vendor             // those that are on
	clients         []destination.Client // those of Config.Destinations, on or off
	core            *wiring.App
	cfg             config.Config
	loaded          chan *config.Config // whose secrets are in use; taken during a reload
	warnOfPrivateIP func()              // once
}

// Open builds an app from the APP_* variables of the environment. It needs no
// variable and no server. A bad variable gives a [*config.Error]. See [New]
// for the rest.
func Open(ctx context.Context) (*App, error) { return OpenWith(ctx) }

// OpenWith is [Open] for a program that has destinations of its own.
func OpenWith(ctx context.Context, destinations ...destination.Factory) (*App, error) {
	cfg, err := config.Loader{Destinations: destinations}.Load(env.ToMap(os.Environ()))
	if err != nil {
		return nil, err
	}
	return New(ctx, cfg)
}

// New builds an app from cfg, which it does not change, and logs one line that
// says which vendors are on. It waits for no server, so it succeeds while Redis
// or a database is down. ctx bounds the start only: the app runs until
// [App.Shutdown].
//
// A PostgreSQL or MySQL store needs its database/sql driver imported. With
// Redis, go-redis's log, which is one for the whole process, goes to the app's
// logger at debug level.
func New(ctx context.Context, cfg *config.Config) (*App, error) {
	a := &App{policy: cfg.Policy, cfg: *cfg, loaded: make(chan *config.Config, 1)}
	a.loaded <- &a.cfg
	a.dryRunHandle = dryrun.Func(a.dryRun).Handle()
	a.warnOfPrivateIP = sync.OnceFunc(func() {
		a.core.Log.Warn("a visitor's address is in a private network, so Meta does not get it; if it is your proxy's, trust that proxy",
			"variable", "APP_TRACK_TRUSTED_PROXIES")
	})
	_, err := wiring.Start(ctx, coreConfig(cfg), func(core *wiring.App) (wiring.Rows, error) {
		a.core, a.Runner, a.Breakers = core, core.Runner, core.Breakers
		return wiring.Rows{Events: a.trackRow, Task: a.deferTask}, a.addVendors(a.cfg)
	})
	if err != nil {
		return nil, err
	}
	a.core.StartAlerts()
	if !cfg.Quiet {
		a.announce(ctx)
	}
	return a, nil
}

// coreConfig returns the settings that concern no vendor.
func coreConfig(c *config.Config) envconfig.Config {
	core := envconfig.From(c)
	for _, w := range c.Warnings {
		core.Warnings = append(core.Warnings, envconfig.Problem(w))
	}
	return core
}

func (a *App) announce(ctx context.Context) {
	level, message := slog.LevelInfo, "postlude started"
	if len(a.vendors) == 0 && !wiring.HasOwnServices(ctx) {
		level, message = slog.LevelWarn, "postlude started with no vendor: set a vendor's credentials to track events"
	}
	names := []string{}
	for _, v := range a.vendors {
		names = append(names, v.service)
	}
	a.core.Announce(ctx, level, message, slog.Any("vendors", names))
}

// Middleware gives each request a scope: what its handler defers starts when
// the handler has returned. It does not wrap the ResponseWriter.
func (a *App) Middleware(next http.Handler) http.Handler {
	return a.Runner.Middleware(next)
}

// Policy returns the policy by which [App.Track] reads requests. Do not change its slices.
func (a *App) Policy() event.Policy { return a.policy }

// Track reports e to every vendor that is on and takes its type. It makes no
// network call and does not block, unless opts hold [runner.Durable]. Behind
// [App.Middleware], what e leaves empty is read from the request.
//
// An event that is wrong in itself gives an [*event.FieldError], even with no
// vendor on, and goes to none. Otherwise one vendor's error does not keep the
// event from the rest. After an error some vendors may have a durable event.
// Tracking it again with the same ID, within an hour, gives it to each vendor once.
func (a *App) Track(ctx context.Context, e event.Event, opts ...runner.Option) error {
	prepared, err := a.policy.Prepare(e, reqctx.From(ctx))
	if err != nil {
		return err
	}
	if len(opts) == 0 {
		return a.track(ctx, prepared, nil)
	}
	ctx, durable := reqctx.NewDurableBatch(ctx) // The vendors' durable tasks share one write.
	defer durable.Discard()
	return errors.Join(a.track(ctx, prepared, opts), durable.Commit().Err())
}

func (a *App) track(ctx context.Context, e *event.Prepared, opts []runner.Option) error {
	if e.PrivateIP {
		a.warnOfPrivateIP()
	}
	var errs []error
	report := audit.From(ctx)
	report.Begin(e)
	for _, v := range a.vendors {
		if v.types != nil && !slices.Contains(v.types, e.Type) || report.Withheld(v.service) {
			continue
		}
		if err := v.Track(ctx, e, opts...); err != nil {
			errs = append(errs, err)
		}
	}
	report.Add(e)
	return errors.Join(errs...)
}

// Shutdown delivers or queues what is left, within ctx, and then closes what
// the app opened. Stop the HTTP server first, and pass a fresh deadline, not
// the context that the signal cancelled. A second call waits for the first and
// returns the same result.
func (a *App) Shutdown(ctx context.Context) error { return a.core.Shutdown(ctx) }

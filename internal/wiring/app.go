// Package wiring opens the stores that the settings name, and starts the runner, the breakers and
// the outbox's relay on them. Package core is this alone, and the root package adds the vendors.
package wiring

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/alert"
	"github.com/postlude-dev/postlude/internal/envconfig"
	"github.com/postlude-dev/postlude/internal/journal"
	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/internal/outbox"
	"github.com/postlude-dev/postlude/runner"
)

// App owns what an app has opened and started.
type App struct {
	Runner   *runner.Runner
	Breakers *breaker.Registry
	Log      *slog.Logger
	// OutboxInsert is empty without an outbox.
	OutboxInsert string
	// Alerts is nil unless [App.StartAlerts] has started them.
	Alerts *alert.Poster

	opened    *resources
	stopRelay func(context.Context) error // nil without a relay

	shutdown    sync.Once
	shutdownErr error
}

// Start builds an app. It waits for no server, and ctx bounds the start only. addVendors, which
// may be nil, runs before the relay starts, and says how the relay reads rows.
func Start(ctx context.Context, cfg envconfig.Config, addVendors func(*App) (Rows, error)) (*App, error) {
	a := &App{Log: cmp.Or(cfg.Logger, slog.Default())}
	a.opened = newResources(&cfg, a.Log)
	for _, w := range cfg.Warnings {
		w.Log(ctx, a.Log)
	}
	if err := a.start(ctx, cfg, addVendors); err != nil {
		_ = a.Shutdown(ctx) // the first error says more
		return nil, fmt.Errorf("postlude: %w", err)
	}
	return a, nil
}

// WantsAlerts reports whether the settings ask this process to post alerts.
func (a *App) WantsAlerts() bool {
	return a.opened.cfg.AlertURL != "" && !a.opened.cfg.Runner.LeaveBacklog
}

// StartAlerts starts posting alerts, if they are wanted. It is no part of [Start], so that
// only a program that calls it links an HTTP client.
func (a *App) StartAlerts() {
	if cfg := &a.opened.cfg; a.WantsAlerts() {
		a.Alerts = alert.Start(alert.Config{
			URL: cfg.AlertURL, Namespace: cfg.Namespace, Store: journal.Of(a.Runner),
			Status: operate.Fleet{Runner: a.Runner, Breakers: a.Breakers}.Status, Report: a.Runner.Report,
		})
	}
}

func (a *App) start(ctx context.Context, cfg envconfig.Config, addVendors func(*App) (Rows, error)) error {
	err := errors.Join(a.opened.addQueues(ctx, &cfg.Runner), a.opened.addStores(ctx, &cfg.Breakers))
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return err
	}
	var outboxAt outbox.Place
	if cfg.OutboxURL != "" {
		if outboxAt, err = outbox.Locate(cfg.OutboxURL, cfg.OutboxTable, cfg.Namespace); err != nil {
			return err
		}
		a.OutboxInsert = outboxAt.Insert()
		cfg.Runner.OutboxInsert = a.OutboxInsert
	}
	cfg.Breakers.Logger = cmp.Or(cfg.Breakers.Logger, a.Log)
	if a.Breakers, err = breaker.NewRegistry(cfg.Breakers); err != nil {
		return err
	}
	a.opened.onClose(a.Breakers.Close)
	cfg.Runner.Breakers, cfg.Runner.Logger = a.Breakers, cmp.Or(cfg.Runner.Logger, a.Log)
	if a.Runner, err = runner.New(cfg.Runner); err != nil {
		return err
	}
	var rows Rows
	if addVendors != nil {
		rows, err = addVendors(a)
	}
	if err != nil || cfg.OutboxURL == "" || cfg.OutboxWriteOnly {
		return err
	}
	return a.startRelay(ctx, outboxAt, rows)
}

// Announce logs a line that says where the app keeps its tasks and its breakers.
func (a *App) Announce(ctx context.Context, level slog.Level, message string, attrs ...slog.Attr) {
	a.Log.LogAttrs(ctx, level, message, slices.Concat(
		[]slog.Attr{slog.String("data_dir", a.opened.cfg.DataDir)}, attrs,
		[]slog.Attr{slog.Any("mode", a.Runner.Mode()), slog.Any("queue", a.opened.queueKind), slog.Any("breakers", a.opened.storeKind)},
	)...)
}

type ownServices struct{}

// WithOwnServices marks the start of an app that will get services of the user's own, and so needs no vendor.
func WithOwnServices(ctx context.Context) context.Context {
	return context.WithValue(ctx, ownServices{}, true)
}

// HasOwnServices reports whether ctx comes from [WithOwnServices].
func HasOwnServices(ctx context.Context) bool { return ctx.Value(ownServices{}) != nil }

// OnClose has f called once the runner has stopped. Call it only from Start's addVendors.
func (a *App) OnClose(f func() error) { a.opened.onClose(f) }

// Shutdown stops the relay and the runner, and closes what the app opened.
// A second call waits for the first and returns the same result.
func (a *App) Shutdown(ctx context.Context) error {
	a.shutdown.Do(func() {
		if a.Alerts != nil {
			a.Alerts.Stop(ctx)
		}
		if a.stopRelay != nil {
			a.shutdownErr = a.stopRelay(ctx)
		}
		if a.Runner != nil { // Start may have failed before it
			a.shutdownErr = errors.Join(a.shutdownErr, a.Runner.Shutdown(ctx))
		}
		a.shutdownErr = errors.Join(a.shutdownErr, a.opened.close())
	})
	return a.shutdownErr
}

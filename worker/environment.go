package worker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/wiring"
)

// An environment holds a command's streams, variables and options.
type environment struct {
	Stdin          io.Reader
	Stdout, Stderr io.Writer

	vars map[string]string // the real environment
	file string            // from --env-file

	options Options
	relays  bool // the command keeps APP_OUTBOX_URL and APP_ALERT_URL
}

// settings are the worker's settings and where they came from.
type settings struct {
	*config.Worker
	source *envSource
}

func (e *environment) loader() config.Loader {
	return config.Loader{Destinations: e.options.Destinations}
}

// A loadFunc is [config.LoadWorker] for a command that sends, and
// [config.LoadOperator] for one that does not.
type loadFunc func(vars map[string]string) (*config.Worker, error)

// settings reads the .env file under the real environment, and adds a logger
// that writes to Stderr. Each problem about a variable of the file names its line.
func (e *environment) settings(load loadFunc) (*settings, error) {
	source, err := readEnvSource(e.file, e.vars)
	if err != nil {
		return nil, err
	}
	worker, err := source.load(load)
	if err != nil {
		return nil, err
	}
	if !e.relays {
		worker.OutboxURL, worker.AlertURL = "", ""
	}
	worker.Logger = e.logger(worker.LogFormat, worker.LogLevel)
	return &settings{worker, source}, nil
}

// workersSettings are an operator's settings with the URLs that only a running worker uses.
func (e *environment) workersSettings() (*settings, error) {
	asWorker := *e
	asWorker.relays = true
	return asWorker.settings(e.loader().LoadOperator)
}

func (e *environment) logger(format string, level slog.Level) *slog.Logger {
	options := &slog.HandlerOptions{Level: level}
	if format == "json" {
		return slog.New(slog.NewJSONHandler(e.Stderr, options))
	}
	return slog.New(slog.NewTextHandler(e.Stderr, options))
}

// newApp builds an app that has the user's own services.
func (e *environment) newApp(ctx context.Context, cfg *config.Config) (*postlude.App, error) {
	if e.options.Setup == nil {
		return postlude.New(ctx, cfg)
	}
	app, err := postlude.New(wiring.WithOwnServices(ctx), cfg)
	if err != nil {
		return nil, err
	}
	if err := e.options.Setup(app); err != nil {
		return nil, errors.Join(fmt.Errorf("setup: %w", err), stopApp(ctx, app))
	}
	return app, nil
}

package main

import (
	"errors"
	"io"
	"log/slog"
	"maps"

	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/runner"
)

// An environment is all that a command gets from the world.
type environment struct {
	Stdin          io.Reader
	Stdout, Stderr io.Writer

	vars map[string]string // the real environment
	file string            // from --env-file
}

// settings are the worker's settings and where they came from.
type settings struct {
	*config.Worker
	source *envSource
}

// settings reads the .env file under the real environment, and adds a logger
// that writes to Stderr. Each problem about a variable of the file names its line.
func (e *environment) settings() (*settings, error) {
	source, err := readEnvSource(e.file, e.vars)
	if err != nil {
		return nil, err
	}
	worker, err := source.load()
	if err != nil {
		return nil, err
	}
	options := &slog.HandlerOptions{Level: worker.LogLevel}
	if worker.LogFormat == "json" {
		worker.Logger = slog.New(slog.NewJSONHandler(e.Stderr, options))
	} else {
		worker.Logger = slog.New(slog.NewTextHandler(e.Stderr, options))
	}
	return &settings{worker, source}, nil
}

// alwaysSend overrides queue mode, which a file shared with the web processes
// sets. It fails if a vendor is on without its credentials.
func (s *settings) alwaysSend() *config.Error {
	inline := *s.source
	inline.vars = maps.Clone(inline.vars)
	inline.vars["APP_DEFERRED_TASK_MODE"] = string(runner.ModeInline)
	_, err := inline.load()
	if invalid, ok := errors.AsType[*config.Error](err); ok {
		return invalid
	}
	s.Runner.Mode = runner.ModeInline
	return nil
}

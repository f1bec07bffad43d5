package main

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"os/user"
	"path/filepath"
	"strings"
	"time"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/runner"
)

// operate runs an operator's command against the stores. The app is in queue
// mode, so it sends nothing and takes nothing from the queue.
func (e *environment) operate(ctx context.Context, command func(operate.Fleet, *config.Config) error) error {
	s, err := e.settings()
	if err != nil {
		return err
	}
	cfg := s.Config
	cfg.Runner.Mode = runner.ModeQueue
	cfg.Logger = slog.New(quietHandler{cfg.Logger.Handler()})
	if _, err := os.Stat(cfg.DataDir); errors.Is(err, fs.ErrNotExist) {
		if cfg.RedisURL != "" {
			cfg.DataDir = "" // Nothing has spilled here, so leave no files behind.
		} else {
			dir, _ := filepath.Abs(cfg.DataDir)
			cfg.Logger.WarnContext(ctx, "starting an empty store: to see an app's, run this in its directory or with its settings", "dir", dir)
		}
	}
	app, err := postlude.New(ctx, cfg)
	if err != nil {
		return err
	}
	err = command(operate.Fleet{Runner: app.Runner, Breakers: app.Breakers, Log: cfg.Logger}, cfg)

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	return errors.Join(err, app.Shutdown(ctx))
}

// changeFlags are those of every command that makes a change.
type changeFlags struct {
	Why  string `placeholder:"TEXT" help:"The reason, for the audit log."`
	JSON bool   `help:"Print one JSON object, for scripts."`
}

func (f changeFlags) author(env *environment) operate.Author {
	name := "unknown"
	if u, err := user.Current(); err == nil {
		name = u.Username
	}
	host, _ := os.Hostname()
	return operate.Author{Who: cmp.Or(env.vars["SUDO_USER"], name) + "@" + host, Why: f.Why}
}

// A quietHandler keeps warnings and audit lines, and leaves out what a
// long-running process says of its start.
type quietHandler struct{ slog.Handler }

func (h quietHandler) Handle(ctx context.Context, r slog.Record) error {
	if r.Level < slog.LevelWarn && !h.Enabled(ctx, slog.LevelDebug) || strings.HasPrefix(r.Message, "postlude started") {
		return nil
	}
	return h.Handler.Handle(ctx, r)
}

func (h quietHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return quietHandler{h.Handler.WithAttrs(attrs)}
}

package worker

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"os/user"
	"path/filepath"
	"time"

	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/runner"
)

// operate runs an operator's command against the stores. The app is in queue
// mode, so it sends nothing and takes nothing from the queue.
func (e *environment) operate(ctx context.Context, command func(operate.Fleet, *config.Config) error) error {
	s, err := e.settings(e.loader().LoadOperator)
	if err != nil {
		return err
	}
	cfg := s.Config
	cfg.Runner.Mode, cfg.Runner.LeaveBacklog = runner.ModeQueue, true
	cfg.Quiet = true
	if s.LogLevel == slog.LevelInfo {
		cfg.Logger = e.logger(s.LogFormat, slog.LevelWarn) // audit lines are warnings
	}
	if _, err := os.Stat(cfg.DataDir); errors.Is(err, fs.ErrNotExist) {
		if cfg.RedisURL != "" {
			cfg.DataDir = "" // Nothing has spilled here, so leave no files behind.
		} else {
			dir, _ := filepath.Abs(cfg.DataDir)
			cfg.Logger.WarnContext(ctx, "starting an empty store: to see an app's, run this in its directory or with its settings", "dir", dir)
		}
	}
	app, err := e.newApp(ctx, cfg)
	if err != nil {
		return err
	}
	for _, name := range s.DeclaredBreakers { // A healthy breaker stores nothing, so it would be unknown.
		_, _ = app.Breakers.Get(name) // Loading has checked its settings.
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

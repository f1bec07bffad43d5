package worker

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/internal/alert"
	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner"
)

const (
	storeTimeout  = 10 * time.Second
	alertVariable = "APP_ALERT_URL"
)

// A connection is the result of trying one store or vendor.
type connection struct {
	Name string `json:"name"`
	// Result is "ok", "failed" or "not tried".
	Result  string `json:"result"`
	Message string `json:"message,omitempty"`
}

func (c connection) String() string {
	return strings.TrimSuffix(c.Result+": "+c.Name+": "+c.Message, ": ")
}

func (r *checkReport) tried(name string, err error) {
	c := connection{Name: name, Result: "ok"}
	if errors.Is(err, errors.ErrUnsupported) {
		c.Result, c.Message = "not tried", "there is no harmless call to try, or these settings have no credentials for it"
	} else if err != nil {
		c.Result, c.Message, r.OK = "failed", err.Error(), false
	}
	r.Connections = append(r.Connections, c)
}

// try makes the contacts that the command's flags ask for.
func (r *checkReport) try(ctx context.Context, env *environment, c *checkCmd) {
	s, err := env.workersSettings()
	if err != nil {
		r.tried("the settings", err)
		return
	}
	if c.Connect {
		r.connect(ctx, env, s)
	}
	switch {
	case c.TestAlert && s.AlertURL == "":
		r.tried(alertVariable, errors.New("it is not set"))
	case c.TestAlert:
		r.tried(alertVariable, alert.Test(ctx, s.AlertURL, s.Namespace))
	case s.AlertURL != "":
		r.Connections = append(r.Connections, connection{alertVariable, "not tried", "add --test-alert to post a message"})
	}
}

// connect tries the stores and the vendors, as a process that sends nothing.
func (r *checkReport) connect(ctx context.Context, env *environment, s *settings) {
	cfg := *s.Config
	cfg.Runner.LeaveBacklog, cfg.OutboxURL, cfg.Logger = true, "", slog.New(slog.DiscardHandler)
	r.tried("data directory", writable(cfg.DataDir))
	if _, err := os.Stat(cfg.DataDir); err != nil { // A check leaves no new store behind.
		cfg.DataDir = ""
	}
	if cfg.RedisURL == "" && cfg.DataDir == "" {
		cfg.Runner.Mode = runner.ModeInline // queue mode would need a store
	}
	app, err := env.newApp(ctx, &cfg)
	if err != nil {
		r.tried("the start", err)
		return
	}
	stores, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	r.tried("queue", queueErr(stores, app))
	_, err = app.Breakers.Statuses(stores)
	r.tried("breakers' store", err)
	if s.OutboxURL != "" && !s.OutboxWriteOnly {
		r.tryOutbox(stores, s.Config)
	}
	results := app.VerifyCredentials(ctx)
	for _, service := range slices.Sorted(maps.Keys(results)) {
		r.tried(service, results[service])
	}
	_ = stopApp(ctx, app) // It has no tasks to lose.
}

func queueErr(ctx context.Context, app *postlude.App) error {
	status, err := app.Runner.Status(ctx)
	if err != nil {
		return err
	}
	for _, p := range status.Problems {
		if p.Code == problem.QueueUnavailable {
			return errors.New(p.Message)
		}
	}
	if status.Queue.Stale {
		_, err := app.Runner.Find(ctx, "-") // Unlike the status, this fails with the cause.
		return cmp.Or(err, errors.New("it cannot be read"))
	}
	return nil
}

// writable returns nil if files can be made in dir, or dir can be made.
func writable(dir string) error {
	file, err := os.CreateTemp(dir, ".postlude-check")
	if parent := filepath.Dir(dir); errors.Is(err, fs.ErrNotExist) && parent != dir {
		return writable(parent)
	} else if err != nil {
		return err
	}
	return errors.Join(file.Close(), os.Remove(file.Name()))
}

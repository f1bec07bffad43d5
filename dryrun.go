package postlude

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/dryrun"
	"github.com/postlude-dev/postlude/runner"
)

type dryRunHandle = dryrun.Handle

// dryRun is a [dryrun.Func]. It builds a second app with the same vendors, which has
// no store and whose calls are diverted.
func (a *App) dryRun(ctx context.Context, use func(dryrun.Track)) (dryrun.Result, error) {
	var mu sync.Mutex
	result := dryrun.Result{Payloads: map[string][]json.RawMessage{}, Rejected: map[string][]string{}}

	cfg := a.cfg
	cfg.RedisURL, cfg.DataDir, cfg.StoreURL, cfg.StoreURLs, cfg.OutboxURL, cfg.AlertURL = "", "", "", nil, "", ""
	cfg.Logger, cfg.Breakers = slog.New(slog.DiscardHandler), breaker.Config{Disabled: true}
	cfg.Runner = runner.Config{
		Budget: time.Hour, // so that no task is queued instead
		Settings: func(service string) (actual runner.Settings, err error) {
			if settings := a.cfg.Runner.Settings; settings != nil {
				actual, err = settings(service)
			}
			return runner.Settings{Disabled: actual.Disabled, MaxAge: actual.MaxAge}, err
		},
		Divert: func(service string) func(json.RawMessage) {
			return func(payload json.RawMessage) {
				mu.Lock()
				defer mu.Unlock()
				result.Payloads[service] = append(result.Payloads[service], payload)
			}
		},
	}
	trial, err := New(ctx, &cfg)
	if err != nil {
		return dryrun.Result{}, err
	}
	use(func(ctx context.Context, e event.Event) error { return trial.Track(ctx, e) })
	err = trial.Runner.Flush(ctx)
	for _, v := range trial.vendors {
		letters, _ := trial.Runner.DeadLetters(ctx, v.service, "", 0) // It fails only if ctx ends.
		for _, l := range letters {
			result.Rejected[v.service] = append(result.Rejected[v.service], l.Message)
			_, _ = trial.Runner.PurgeDead(ctx, v.service, l.ID) // Shutdown would report it as lost.
		}
	}
	if err = errors.Join(err, trial.Shutdown(ctx)); err != nil {
		return dryrun.Result{}, err
	}
	return result, nil
}

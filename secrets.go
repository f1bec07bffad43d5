package postlude

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/internal/envname"
)

// ReloadSecrets reads the files that the NAME_FILE variables name again, and makes later
// calls use the secrets that have changed. It resets the open breakers of those services, so
// that their queues drain at once. If a file cannot be read, nothing changes.
//
// The error names each changed secret that is not in use yet, such as a store's URL, which
// takes a restart. The other secrets are in use all the same.
func (a *App) ReloadSecrets(ctx context.Context) error {
	select {
	case loaded := <-a.loaded:
		defer func() { a.loaded <- loaded }()
		fresh, changed, err := loaded.Reload()
		if err != nil {
			return fmt.Errorf("postlude: reload secrets: %w", err)
		}
		changed = slices.DeleteFunc(changed, func(variable string) bool { return strings.HasPrefix(variable, "APP_WORKER_") })
		for _, variable := range changed {
			if cause := a.rotate(ctx, variable, fresh.Config); errors.Is(cause, errors.ErrUnsupported) {
				err = errors.Join(err, fmt.Errorf("postlude: %s has changed, which takes a restart", variable))
			} else if cause != nil {
				err = errors.Join(err, fmt.Errorf("postlude: %s: %w", variable, cause))
			}
		}
		if err == nil { // Otherwise the next call must find the same changes.
			loaded = fresh.Config
		}
		a.core.Log.InfoContext(ctx, "secrets reloaded", "changed", changed)
		return err
	case <-ctx.Done():
		return fmt.Errorf("postlude: reload secrets: %w", ctx.Err())
	}
}

// rotate gives the vendor that a variable belongs to its credentials from cfg.
func (a *App) rotate(ctx context.Context, variable string, cfg *config.Config) error {
	if variable == "APP_ALERT_URL" && a.core.Alerts != nil {
		a.core.Alerts.SetURL(cfg.AlertURL)
		return nil
	}
	var owner vendor
	for _, v := range a.vendors {
		if strings.HasPrefix(variable, envname.Prefix(v.service)) && len(v.service) > len(owner.service) {
			owner = v
		}
	}
	if owner.Client == nil {
		return errors.ErrUnsupported
	}
	if err := a.setCredentials(owner, cfg); err != nil {
		return err
	}
	if b, err := a.Breakers.Get(owner.service); err == nil && b.Status().State != breaker.Closed && !b.Status().Forced {
		_ = b.Reset(ctx, "a reload", variable+" has changed") // Otherwise the next probe closes it.
	}
	return nil
}

func (a *App) setCredentials(v vendor, cfg *config.Config) error {
	switch v.Client {
	case a.Meta:
		return a.Meta.SetCredentials(cfg.Meta)
	case a.Matomo:
		return a.Matomo.SetCredentials(cfg.Matomo)
	case a.Manago:
		return a.Manago.SetCredentials(cfg.Manago)
	case a.ProjectAgora:
		return a.ProjectAgora.SetCredentials(cfg.ProjectAgora)
	case a.Advisable:
		return a.Advisable.SetCredentials(cfg.Advisable)
	}
	for _, f := range cfg.Destinations {
		if f.Name == v.service {
			return f.SetCredentials(v.Client)
		}
	}
	return errors.ErrUnsupported
}

// VerifyCredentials tries the credentials of each vendor that is on, and returns the results
// by service. It records nothing at the vendors, and uses no breaker. The result is
// [errors.ErrUnsupported] for a vendor that has no such call.
func (a *App) VerifyCredentials(ctx context.Context) map[string]error {
	results := make(map[string]error, len(a.vendors))
	for _, v := range a.vendors {
		results[v.service] = errors.ErrUnsupported
		if c, ok := v.Client.(destination.Verifier); ok {
			ctx, cancel := context.WithTimeout(ctx, verifyTimeout)
			results[v.service] = c.Verify(ctx)
			cancel()
		}
	}
	return results
}

const verifyTimeout = 10 * time.Second

package dispatch

import (
	"context"
	"errors"
	"fmt"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/safecall"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// Do makes a call in the caller's goroutine, behind the breaker and the rate
// limit. failed says that err is the service's fault.
func (d *Dispatcher) Do(ctx context.Context, fn func(context.Context) error) (failed bool, err error) {
	if err := ctx.Err(); err != nil {
		return false, err
	}
	permit, err := d.cfg.Breaker.Allow(ctx)
	if err != nil {
		return false, err
	}
	forBreaker := model.ErrNoCall
	defer func() { permit.Done(forBreaker) }()
	if err := d.awaitToken(ctx); err != nil {
		return false, fmt.Errorf("runner: rate limit of %q: %w", d.cfg.Service.Name, err)
	}
	permit = permit.Restart()

	err = safecall.Recover(ctx, fn)
	forBreaker = err
	if err == nil || model.VerdictOf(err, model.Failed) == model.Rejected {
		return false, err
	}
	if errors.Is(ctx.Err(), context.Canceled) {
		forBreaker = breaker.Mark(err, breaker.Neutral)
		return false, err
	}
	return true, err
}

func (d *Dispatcher) awaitToken(ctx context.Context) error {
	if err := d.limiter.Wait(ctx); err != nil || d.cfg.Fleet == nil {
		return err
	}
	for wait := d.cfg.Fleet.Wait(true); wait > 0; wait = d.cfg.Fleet.Wait(true) {
		if !syncx.Sleep(ctx, wait) {
			return ctx.Err()
		}
	}
	return nil
}

package worker

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/internal/storage/storeurl"
)

type breakerCmd struct {
	Action string `arg:"" enum:"reset,open,close,release" help:"One of reset, open, close and release."`
	Name   string `arg:"" help:"The breaker's name, as \"worker status\" shows it."`
	Create bool   `help:"Take a name that the status does not list, such as an app's own breaker that has not failed lately."`
	changeFlags
}

func (*breakerCmd) Help() string {
	return `Changes a breaker in every process that shares the store, and records who did it.

  reset    close it and clear its failures
  open     refuse every call, until released
  close    let every call through, until released
  release  end the forcing

Examples:

  worker breaker reset meta
  worker breaker open matomo --why "database upgrade"
  worker breaker release matomo`
}

func (c *breakerCmd) Run(ctx context.Context, env *environment) error {
	return env.operate(ctx, func(fleet operate.Fleet, cfg *config.Config) error {
		if at, err := storeurl.Parse(cmp.Or(cfg.StoreURLOf(c.Name), cfg.StoreURL)); err == nil && at.Kind == storeurl.Memory {
			return fmt.Errorf("each process keeps the breaker %q in its own memory, out of this command's reach: use the process's dashboard or routes", c.Name)
		}
		if c.Create {
			if _, err := fleet.Breakers.Get(c.Name); err != nil {
				return err
			}
		}
		status, err := fleet.ChangeBreaker(ctx, c.Name, c.Action, c.author(env))
		switch {
		case errors.Is(err, operate.ErrNotFound):
			return fmt.Errorf("%w. If the name is right, add --create", err)
		case err != nil:
			return err
		case c.JSON:
			return printJSON(env.Stdout, status)
		default:
			_, err = fmt.Fprintf(env.Stdout, "%s is %s.\n", printable(c.Name), stateInWords(status))
			return err
		}
	})
}

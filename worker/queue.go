package worker

import (
	"context"
	"errors"
	"fmt"

	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/operate"
)

type queueCmd struct {
	Purge queuePurgeCmd `cmd:"" help:"Delete a service's waiting and scheduled tasks for good."`
}

func (*queueCmd) Help() string {
	return `Examples:

  worker queue purge manago --why "contract ended"`
}

type queuePurgeCmd struct {
	Service string `arg:"" help:"The service whose tasks are deleted."`
	changeFlags
	confirmFlag
}

func (*queuePurgeCmd) Help() string {
	return `The tasks are counted as dropped. Those that a process is sending stay, and so do those in the data directories of other machines. In a terminal it asks first.

Examples:

  worker queue purge manago --why "contract ended"`
}

func (c *queuePurgeCmd) Run(ctx context.Context, env *environment) error {
	if err := c.confirm(ctx, env, "the queued tasks of "+c.Service); err != nil {
		return err
	}
	return env.operate(ctx, func(fleet operate.Fleet, _ *config.Config) error {
		changed, err := fleet.PurgeQueue(ctx, c.Service, c.author(env))
		switch {
		case err != nil && changed.Count == 0:
		case c.JSON:
			err = errors.Join(err, printJSON(env.Stdout, changed))
		default:
			fmt.Fprintf(env.Stdout, "Tasks deleted: %d\n", changed.Count)
		}
		return err
	})
}

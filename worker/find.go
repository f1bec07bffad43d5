package worker

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/operate"
)

type findCmd struct {
	ID   string `arg:"" help:"An order id, event id or task id."`
	JSON bool   `help:"Print the document of GET /v1/find, for scripts."`
}

func (*findCmd) Help() string {
	return `Covers purchases, refunds and tasks that you gave an id, by default for 7 days.

Examples:

  worker find 1042`
}

func (c *findCmd) Run(ctx context.Context, env *environment) error {
	return env.operate(ctx, func(fleet operate.Fleet, _ *config.Config) error {
		found, err := fleet.Find(ctx, c.ID)
		switch {
		case err != nil:
			return err
		case c.JSON:
			return printJSON(env.Stdout, found)
		case len(found.Tasks) == 0:
			_, err = fmt.Fprintln(env.Stdout, "No task with this id is on record.")
			fmt.Fprintln(env.Stderr, "Purchases, refunds and tasks with an id of yours are recorded, a second or two after they are deferred.")
			return err
		}
		rows := [][]string{{"SERVICE", "KIND", "STATE", "SINCE", "DETAIL"}}
		for _, t := range found.Tasks {
			detail := cmp.Or(t.Reason, "-")
			if !t.Due.IsZero() {
				detail = "due " + t.Due.Format(time.RFC3339)
			}
			rows = append(rows, []string{t.Service, cmp.Or(t.Kind, "-"), t.State, t.At.Format(time.RFC3339), detail})
		}
		return printTable(env.Stdout, rows)
	})
}

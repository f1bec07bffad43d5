package worker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/operate"
)

type deadCmd struct {
	List  deadListCmd  `cmd:"" default:"withargs" help:"List dead letters, newest first."`
	Retry deadRetryCmd `cmd:"" help:"Queue dead letters again."`
	Purge deadPurgeCmd `cmd:"" help:"Delete dead letters for good."`
}

func (*deadCmd) Help() string {
	return `A dead letter is a task that will not be tried again unless you ask. Each service keeps its newest 100,000, up to 256 MiB, for 30 days.

Examples:

  worker dead list
  worker dead retry meta
  worker dead purge meta --why "test orders"`
}

type deadListCmd struct {
	Service  string `arg:"" optional:"" help:"Only this service's."`
	ID       string `placeholder:"ID" help:"Only those with this id: their own, or that of an order, event or task."`
	Limit    int    `default:"50" help:"List at most this many, up to 1000."`
	After    string `placeholder:"ID" help:"Continue after this dead letter."`
	Payloads bool   `help:"Show payloads too, which may hold shoppers' data."`
	JSON     bool   `help:"Print the document of GET /v1/dead, for scripts."`
}

func (*deadListCmd) Help() string {
	return `Examples:

  worker dead list
  worker dead list --id 1042
  worker dead list meta --payloads --json`
}

func (c *deadListCmd) Run(ctx context.Context, env *environment) error {
	return env.operate(ctx, func(fleet operate.Fleet, _ *config.Config) error {
		page, err := fleet.DeadLetters(ctx, operate.Query{Service: c.Service, ID: c.ID, After: c.After, Limit: c.Limit, Payloads: c.Payloads})
		switch {
		case err != nil:
			return err
		case c.JSON:
			return printJSON(env.Stdout, page)
		case len(page.Letters) == 0:
			_, err = fmt.Fprintln(env.Stdout, "No dead letters.")
			return err
		default:
			return c.print(env, page)
		}
	})
}

func (c *deadListCmd) print(env *environment, page operate.Page) error {
	rows := [][]string{{"ID", "SERVICE", "TASK", "AGE", "ATTEMPTS", "REASON", "MESSAGE"}}
	if c.Payloads {
		rows[0] = append(rows[0], "PAYLOAD")
	}
	for _, l := range page.Letters {
		row := []string{l.ID, l.Service, cmp.Or(l.TaskID, "-"), roughly(time.Since(l.Died)), strconv.Itoa(l.Attempts), l.Reason, cmp.Or(l.Message, "-")}
		if c.Payloads {
			row = append(row, string(l.Payload))
		}
		rows = append(rows, row)
	}
	err := printTable(env.Stdout, rows)
	if page.Next != "" {
		fmt.Fprintf(env.Stderr, "For older ones, add --after %s\n", printable(page.Next))
	}
	return err
}

// deadSelection is what retry and purge share.
type deadSelection struct {
	Service *string  `arg:"" optional:"" help:"Only this service's."`
	ID      []string `placeholder:"ID" sep:"none" help:"Only those with this id: their own, or that of an order, event or task. May be repeated."`
	changeFlags
}

func (s *deadSelection) change(ctx context.Context, env *environment, done string,
	change func(operate.Fleet, context.Context, operate.Selection, operate.Author) (operate.Changed, error),
) error {
	selection := operate.Selection{IDs: s.ID}
	if s.Service != nil {
		// A script's unset variable must not come to mean every service.
		if selection.Service = *s.Service; selection.Service == "" {
			return errors.New(`no service is named ""`)
		}
	}
	return env.operate(ctx, func(fleet operate.Fleet, _ *config.Config) error {
		changed, err := change(fleet, ctx, selection, s.author(env))
		if err != nil && changed.Count == 0 {
			return err
		}
		if s.JSON {
			return errors.Join(err, printJSON(env.Stdout, changed))
		}
		fmt.Fprintf(env.Stdout, "Dead letters %s: %d\n", done, changed.Count)
		return err
	})
}

type deadRetryCmd struct{ deadSelection }

func (*deadRetryCmd) Help() string {
	return `Each task keeps its id; its attempts and age start anew. A running worker or app sends it. A task whose reason is "unsure" may have arrived already.

Examples:

  worker dead retry
  worker dead retry --id 1042
  worker dead retry meta --why "catalogue fixed"`
}

func (c *deadRetryCmd) Run(ctx context.Context, env *environment) error {
	return c.change(ctx, env, "queued again", operate.Fleet.RetryDead)
}

type deadPurgeCmd struct {
	deadSelection
	confirmFlag
}

func (*deadPurgeCmd) Help() string {
	return `The tasks are counted as dropped. With no service and no id, it deletes every dead letter. In a terminal it asks first.

Examples:

  worker dead purge meta --why "test orders"`
}

func (c *deadPurgeCmd) Run(ctx context.Context, env *environment) error {
	return c.change(ctx, env, "deleted", func(fleet operate.Fleet, ctx context.Context, s operate.Selection, by operate.Author) (_ operate.Changed, err error) {
		if !c.asks(env) {
			return fleet.PurgeDead(ctx, s, by)
		}
		s.Until = time.Now() // Those that die while the question is open stay.
		if s.Limit, err = fleet.CountDead(ctx, s); err == nil && s.Limit > 0 {
			err = c.confirm(ctx, env, inWords(s))
		}
		if err != nil || s.Limit == 0 {
			return operate.Changed{}, err
		}
		return fleet.PurgeDead(ctx, s, by)
	})
}

func inWords(s operate.Selection) string {
	what := strconv.Itoa(s.Limit) + " dead letter"
	if s.Limit != 1 {
		what += "s"
	}
	if s.Service != "" {
		what += " of " + s.Service
	}
	if len(s.IDs) > 0 {
		what += " with the id " + strings.Join(s.IDs, " or ")
	}
	return what
}

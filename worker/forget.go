package worker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"

	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/internal/outbox"
	"github.com/postlude-dev/postlude/runner"
)

// exitIncomplete says that some of the shopper's tasks may still be sent.
const exitIncomplete exitStatus = 3 //nolint:errname // It is a status.

type forgetCmd struct {
	Email     []string `sep:"none" placeholder:"ADDRESS" help:"The shopper's e-mail address."`
	Phone     []string `sep:"none" placeholder:"NUMBER" help:"Their phone, best with its calling code."`
	UserID    []string `sep:"none" placeholder:"ID" help:"Their visitor.user_id."`
	VisitorID []string `sep:"none" placeholder:"ID" help:"Their visitor.id."`
	changeFlags
	confirmFlag
}

func (*forgetCmd) Help() string {
	return `Each vendor knows a shopper by other identifiers, so give all that you have. Each flag may be repeated. Later events are sent as usual. In a terminal it asks first.

Exit status: 0 if done; 1 if it failed, so run it again; 3 if some of their tasks may remain, because a process did not confirm or a service could not be searched, or none was found.

Examples:

  worker forget --email eleni@mail.example --user-id 5021 --why "request 88"`
}

func (c *forgetCmd) Run(ctx context.Context, env *environment) error {
	if err := c.confirm(ctx, env, "this shopper's waiting tasks and dead letters"); err != nil {
		return err
	}
	return env.operate(ctx, func(fleet operate.Fleet, _ *config.Config) error {
		status, _ := fleet.Runner.Status(ctx) // It fails only if ctx ends.
		if _, used := status.Services[outbox.Service]; used {
			_ = outbox.MakeSearchable(fleet.Runner) // If it fails, the result says that the service was not searched.
		}
		done, err := fleet.Forget(ctx, runner.Shopper{Emails: c.Email, Phones: c.Phone, UserIDs: c.UserID, VisitorIDs: c.VisitorID}, c.author(env))
		switch {
		case err != nil && len(done.Services) == 0:
		case c.JSON:
			err = errors.Join(err, printJSON(env.Stdout, done))
		default:
			err = errors.Join(err, printForgotten(env.Stdout, done))
		}
		if err == nil && !done.Complete {
			return exitIncomplete
		}
		return err
	})
}

func printForgotten(w io.Writer, done operate.Forgotten) error {
	rows := [][]string{{"SERVICE", "TASKS DELETED", "DEAD LETTERS DELETED", "HELD", "UNCHECKED"}}
	for _, name := range slices.Sorted(maps.Keys(done.Services)) {
		e := done.Services[name]
		rows = append(rows, []string{name, strconv.Itoa(e.Tasks), strconv.Itoa(e.DeadLetters), strconv.Itoa(e.Held), strconv.Itoa(e.Unchecked)})
	}
	err := printTable(w, rows)
	fmt.Fprintln(w)
	for _, note := range done.Notes {
		fmt.Fprintln(w, printable(note))
	}
	return err
}

package worker

import (
	"errors"
	"fmt"

	"github.com/postlude-dev/postlude/internal/outbox"
	"github.com/postlude-dev/postlude/internal/storage/storeurl"
)

type outboxCmd struct {
	Schema outboxSchemaCmd `cmd:"" help:"Print the statement that creates the outbox table."`
}

type outboxSchemaCmd struct {
	Database string `arg:"" optional:"" enum:"postgres,mysql,sqlite," default:"" help:"postgres, mysql or sqlite. The default is that of APP_OUTBOX_URL."`
}

const outboxHelp = `For a shop that migrates its database by hand. It contacts no server.

Examples:

  worker outbox schema postgres > 0042_outbox.sql`

func (*outboxCmd) Help() string { return outboxHelp }

func (*outboxSchemaCmd) Help() string { return outboxHelp }

func (c *outboxSchemaCmd) Run(env *environment) error {
	kind := storeurl.Kind(c.Database)
	if kind == "" {
		env.relays = true
		s, err := env.settings(env.loader().LoadOperator)
		if err != nil {
			return err
		}
		at, err := outbox.Parse(s.OutboxURL)
		if err != nil {
			return errors.New("name the database, or set APP_OUTBOX_URL")
		}
		kind = at.Kind
	}
	_, err := fmt.Fprintln(env.Stdout, outbox.Schema(kind)+";")
	return err
}

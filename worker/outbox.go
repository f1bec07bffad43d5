package worker

import (
	"context"
	"errors"
	"fmt"

	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/outbox"
	"github.com/postlude-dev/postlude/internal/storage/storeurl"
)

type outboxCmd struct {
	Schema outboxSchemaCmd `cmd:"" help:"Print the statements that create the outbox's tables."`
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
	env.relays = true
	s, err := env.settings(env.loader().LoadOperator)
	if err != nil {
		return err
	}
	at, _ := outbox.Locate(s.OutboxURL, s.OutboxTable, s.Namespace) // It fails only without a URL.
	if c.Database != "" {
		at.Kind = storeurl.Kind(c.Database)
	} else if s.OutboxURL == "" {
		return errors.New("name the database, or set APP_OUTBOX_URL")
	}
	_, err = fmt.Fprint(env.Stdout, at.Schema())
	return err
}

func (r *checkReport) tryOutbox(ctx context.Context, cfg *config.Config) {
	var note string
	at, err := outbox.Locate(cfg.OutboxURL, cfg.OutboxTable, cfg.Namespace)
	if err == nil {
		note, err = outbox.Probe(ctx, at)
	}
	if r.tried("outbox", err); err == nil {
		r.Connections[len(r.Connections)-1].Message = note
	}
}

package worker

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/ingest"
	"github.com/postlude-dev/postlude/runner"
)

// Exit statuses of a send that has begun, after which sending the same file
// again would double events.
//
//nolint:errname // They are statuses.
const (
	exitQueued      exitStatus = 3
	exitUndelivered exitStatus = 4
)

const (
	// A chunk is what is tracked before waiting for the vendors. It fills their
	// batches, and is small enough for a lane to hold without spilling.
	chunkTasks = 8000
	chunkBytes = 2 << 20
	// chunkBudget is long, so that a slow vendor is waited for, not queued for.
	chunkBudget = time.Hour
	// stopGrace is the time to queue a chunk after Ctrl-C.
	stopGrace = 10 * time.Second
)

type sendCmd struct {
	File   string   `arg:"" help:"One event, a JSON array or JSON Lines; - for standard input."`
	DryRun bool     `help:"Print what each vendor would get, and send nothing."`
	Only   []string `placeholder:"SERVICE" sep:"none" help:"Send to these services alone."`
	Again  bool     `help:"Also send the purchases and refunds that were sent before. A vendor may count them twice."`
}

func (*sendCmd) Help() string {
	return `Checks the whole file first: if an event is wrong, nothing is sent. What a vendor cannot take now is left in the queue for a worker.

Exit status: 0 if all was delivered or skipped; 1 if nothing was sent; 3 if some is still queued; 4 if some was rejected or dropped, or the run was stopped. After 3 or 4, sending the same file again doubles events.

Examples:

  worker send --dry-run orders.jsonl
  worker send orders.jsonl
  worker send --only matomo --again orders.jsonl
  gunzip -c orders.json.gz | worker send -`
}

func (c *sendCmd) Run(ctx context.Context, env *environment) error {
	load := env.loader().LoadWorker
	if c.DryRun {
		load = env.loader().LoadOperator
	}
	s, err := env.settings(load)
	if err != nil {
		return err
	}
	fakes, err := newFakeVendors(s.Config)
	if err != nil {
		return err
	}
	defer fakes.close()
	if fakes.everyVendor && !c.DryRun {
		return errors.New("no vendor is on, so nothing was sent; set a vendor's credentials, or try --dry-run")
	}
	file, err := openEventFile(ctx, c.File, env)
	if err != nil {
		return err
	}
	defer file.close()

	ctx = c.steer(ctx)
	report, err := checkFile(ctx, file, fakes.config, env.Stderr)
	if err == nil {
		err = c.narrow(report)
	}
	if err != nil {
		return fmt.Errorf("nothing was sent: %w", err)
	}
	if c.DryRun {
		return fakes.dryRun(ctx, file, report, env)
	}
	if err := deliver(ctx, file, *s.Config, report, deliverHooks{newApp: env.newApp}); err != nil {
		return err
	}
	return report.print(env.Stdout)
}

// deliverHooks adapt a delivery to a real or a dry run. All but newApp may be nil.
type deliverHooks struct {
	newApp      func(context.Context, *config.Config) (*postlude.App, error)
	beforeEvent func(*ingest.Record)
	afterChunk  func() error
	atEnd       func(*postlude.App)
}

// deliver sends a checked file and fills in the report. It returns an error only
// if it could not begin; the report says if it was stopped.
func deliver(ctx context.Context, file *eventFile, cfg config.Config, report *sendReport, hooks deliverHooks) error {
	cfg.Runner.Budget, cfg.Runner.LeaveBacklog, cfg.Runner.OnOutcome = chunkBudget, true, report.count
	app, err := hooks.newApp(ctx, &cfg)
	if err != nil {
		return err
	}
	err = trackAll(ctx, file, app, report, hooks)
	if ctx.Err() != nil {
		err = nil // the report says how far an interrupted run got
	}
	if hooks.atEnd != nil {
		hooks.atEnd(app)
	}
	report.failure = errors.Join(err, stopApp(ctx, app))
	return nil
}

func trackAll(ctx context.Context, file *eventFile, app *postlude.App, report *sendReport, hooks deliverHooks) error {
	scope, end := app.Runner.Begin(ctx)
	defer end()
	size := 0
	flush := func() error {
		size = 0
		if err := app.Runner.Flush(scope); err != nil || hooks.afterChunk == nil {
			return err
		}
		return hooks.afterChunk()
	}
	for record, err := range file.records(ctx, "sending") {
		if err != nil {
			return err
		}
		if record.Problems != nil {
			return fmt.Errorf("%s changed after it was checked", file.name)
		}
		if hooks.beforeEvent != nil {
			hooks.beforeEvent(&record)
		}
		if err := app.Track(scope, record.Event); err != nil {
			return err
		}
		report.taken, report.lastLine = record.Index+1, record.Line
		if size += record.Size; size >= chunkBytes || runner.Pending(scope) >= chunkTasks {
			if err := flush(); err != nil {
				return err
			}
		}
	}
	return flush()
}

func stopApp(ctx context.Context, app *postlude.App) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopGrace)
	defer cancel()
	return app.Shutdown(ctx)
}

package outbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner"
)

const (
	// Service has the dead letters of the rows that cannot be read.
	Service = "outbox"

	pollEvery = 250 * time.Millisecond
	// pausePerRow lengthens the pause between rounds, whose cost grows with the table.
	pausePerRow = 10 * time.Microsecond
	// stepTimeout bounds one listing or batch. A stop lets a batch finish, so that it is not repeated.
	stepTimeout = 30 * time.Second
	// startWait is how long Start waits for the table, which a first transaction may need.
	startWait = time.Second
	// ownerEvery is how often a relay checks that the table is still its namespace's.
	ownerEvery = time.Minute
	// rereadEvery is how often all rows that wait for a correction are read again.
	rereadEvery = time.Hour
	// problemTime is the age at which a held row is a problem, and how long a problem outlasts its round.
	problemTime = 5 * time.Second
)

// Config is what a relay reads and calls.
type Config struct {
	At     Place
	Runner *runner.Runner
	// Defer defers the tasks of a row. After an error, none of them is sent: the row waits if
	// that is [ErrUnserved], and otherwise becomes a dead letter.
	Defer func(context.Context, Contents) error
	Log   *slog.Logger
}

// A relay is used by one goroutine, except that the runner calls its retry.
type relay struct {
	Config
	unreadable *runner.Lane[Row]
	table      *table
	backlog    backlog

	// These describe the present round.
	began    time.Time
	services []string

	// fault holds up the whole table.
	fault                      hold
	unserved, oversize, locked hold
	refused                    map[string]*hold // by the service whose queue takes nothing
	// lockedSince has the rows that another has had locked in every round since then.
	lockedSince map[int64]time.Time

	ownerChecked, reread time.Time
	warnOfNoOwner        func() // once
}

// Start relays rows until stop is called. Until its context ends, stop waits for the batch under way.
func Start(ctx context.Context, cfg Config) (stop func(context.Context) error, err error) {
	r := &relay{
		Config: cfg, refused: map[string]*hold{},
		unserved: hold{fix: "Give a relay that row's service or vendors, or correct or delete the row."},
		oversize: hold{fix: "Correct or delete the row."},
		locked:   hold{fix: "End the transaction or the frozen relay that has locked the row."},
	}
	r.warnOfNoOwner = sync.OnceFunc(func() {
		r.Log.Warn(`a second namespace on the outbox table would go unnoticed; create the tables of "worker outbox schema", and grant SELECT and INSERT on the second`,
			"table", cfg.At.name()+ownerSuffix)
	})
	r.unreadable, err = register(cfg.Runner, r.retry)
	if err != nil {
		return nil, err
	}
	if r.table, err = openTable(cfg.At); err != nil {
		return nil, err
	}
	first, cancel := context.WithTimeout(ctx, startWait)
	defer cancel()
	_ = r.prepare(first) // The first round tries again, and reports the cause.

	// Not the caller's context, which may have a scope or a request.
	batches, abort := context.WithCancel(context.Background())
	rounds, endRounds := context.WithCancel(batches)
	ended := make(chan error, 1)
	go func() { ended <- r.run(rounds, batches) }()
	return func(ctx context.Context) error {
		defer abort()
		defer context.AfterFunc(ctx, abort)()
		endRounds()
		return errors.Join(<-ended, r.table.close())
	}, nil
}

func (r *relay) run(rounds, batches context.Context) error {
	for rounds.Err() == nil {
		began := time.Now()
		moved, err := r.round(rounds, batches)
		pause := time.Duration(len(r.backlog.entries)) * pausePerRow
		switch {
		case rounds.Err() != nil:
		case err != nil:
			pause = r.fault.extend(time.Now(), err, maxFaultWait).wait
			r.reportFault(err, time.Since(began)+pause) // The next round may take as long to fail.
		default:
			if r.fault.lift(); !moved {
				pause = max(pause, pollEvery)
			}
		}
		r.reportHeld(pause)
		select {
		case <-rounds.Done():
		case <-time.After(pause):
		}
	}
	if left := unsettled(r.backlog.entries); len(left) > 0 {
		if _, _, err := r.batch(batches, left); err != nil {
			return fmt.Errorf("outbox: %d queued rows are still in the table, and will be sent again: %w", len(left), err)
		}
	}
	return nil
}

// round takes the rows that are in the table now, and reports whether any moved.
func (r *relay) round(rounds, batches context.Context) (moved bool, _ error) {
	ctx, cancel := context.WithTimeout(rounds, stepTimeout)
	defer cancel()
	if r.fault.cause != nil || time.Since(r.ownerChecked) > ownerEvery {
		if err := r.prepare(ctx); err != nil {
			return false, err
		}
	}
	if err := r.backlog.refresh(ctx, r.table); err != nil {
		return false, err
	}
	services := r.Runner.Services()
	if r.began = time.Now(); r.began.Sub(r.reread) > rereadEvery || !slices.Equal(services, r.services) {
		r.services, r.reread = services, r.began
		r.unserved.lift()
		r.oversize.lift()
	}
	limit := batchRows
	if r.fault.cause != nil {
		limit = 1 // Until a row goes through, more would only load the database.
	}
	for rest := r.backlog.entries; rounds.Err() == nil; limit = batchRows {
		var batch []*entry
		if batch, rest = nextBatch(rest, r.began, limit); len(batch) == 0 {
			break
		}
		some, goOn, err := r.batch(batches, batch)
		if moved = moved || some; err != nil || !goOn {
			return moved, err
		}
	}
	r.lockedSince = nil
	return moved, nil
}

// prepare makes sure that the table exists and is not another namespace's.
func (r *relay) prepare(ctx context.Context) error {
	if err := r.table.ensure(ctx); err != nil {
		return err
	}
	ours, err := r.table.own(ctx)
	if err != nil {
		return err
	}
	if r.ownerChecked = time.Now(); !ours {
		r.warnOfNoOwner()
	}
	return nil
}

func (r *relay) reportFault(err error, untilNext time.Duration) {
	p := runner.Problem{
		Code: problem.Outbox, NeedsAction: true, Message: "the outbox cannot be relayed: " + err.Error(),
		Fix: `Check APP_OUTBOX_URL, and that its user has SELECT, UPDATE and DELETE on the table of "worker outbox schema". The rows wait.`,
	}
	if _, shared := errors.AsType[*sharedError](err); shared {
		p.Code, p.Message = problem.SharedOutbox, err.Error()
		p.Fix = "Give each namespace its own APP_OUTBOX_TABLE. If you have only renamed the namespace, delete the row of " + r.At.name() + ownerSuffix + "."
	}
	r.Runner.Report(p, untilNext+2*problemTime)
}

// reportHeld shows the oldest row that is held, if it is not new.
func (r *relay) reportHeld(pause time.Duration) {
	var oldest *entry
	held := 0
	for _, e := range r.backlog.entries {
		if e.heldBy() != nil {
			oldest, held = cmp.Or(oldest, e), held+1
		}
	}
	if oldest == nil || oldest.created > 0 && time.Since(r.backlog.timeOf(oldest)) < problemTime {
		return
	}
	h := oldest.heldBy()
	message := fmt.Sprintf("row %d stays in the outbox (%d in all): %v", oldest.id, held, h.cause)
	if held >= maxEntries {
		message += "; with so many, later rows wait too"
	}
	r.Runner.Report(runner.Problem{Code: problem.OutboxRows, NeedsAction: true, Message: message, Fix: h.fix}, pause+problemTime)
}

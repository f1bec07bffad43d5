package main

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	_ "github.com/jackc/pgx/v5/stdlib" // the relay's driver
	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver/riverpgxv5"
	"github.com/riverqueue/river/rivermigrate"

	"github.com/postlude-dev/postlude/runner"
)

const (
	usInTransaction metric = "µs added to a transaction"

	riverSide  = "River"
	outboxSide = "Postlude"
)

var outboxRow = row{
	name: "outbox", title: "a transaction for each 400-byte task on PostgreSQL, then a POST each", rounds: 3,
	sides: []side{{riverSide, transactions(withRiver)}, {outboxSide, transactions(withOutbox)}},
	targets: []target{
		times("no dearer to the transaction than River", usInTransaction, riverSide, outboxSide, 1),
		times("no slower than River from end to end", eventsPerSecond, outboxSide, riverSide, 1),
	},
}

// An inserter adds the i-th task to a transaction.
type inserter func(ctx context.Context, tx pgx.Tx, i int) error

// transactions first times the insert alone, in one transaction after another. It then
// times transactions from all callers until the sink has their tasks.
func transactions(start func(context.Context, *trial, string, *pgxpool.Pool, *sink) (inserter, error)) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		alone, n := t.size(1000), t.size(15_000)
		to := t.sink(n)
		url, pool, err := t.postgres(ctx)
		if err != nil {
			return err
		}
		insert, err := start(ctx, t, url, pool, to)
		if err != nil {
			return err
		}
		var spent time.Duration
		for i := range alone {
			tx, err := pool.Begin(ctx)
			if err != nil {
				return err
			}
			began := time.Now()
			err = insert(ctx, tx, i)
			spent += time.Since(began)
			if err := errors.Join(err, tx.Rollback(ctx)); err != nil {
				return err
			}
		}
		t.record(usInTransaction, per(spent, time.Microsecond, alone))
		return t.timeDelivery(ctx, to, n, emitter(func(ctx context.Context, i int) error {
			return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error { return insert(ctx, tx, i) })
		}).produce)
	}
}

func withOutbox(ctx context.Context, t *trial, url string, pool *pgxpool.Pool, to *sink) (inserter, error) {
	_, lane, err := t.openSink(ctx, t.dataDir().with("APP_OUTBOX_URL", url), to, runner.Service[task]{BatchSize: 1})
	if err != nil {
		return nil, err
	}
	err = await(ctx, func() error { // The relay creates the table.
		_, err := pool.Exec(ctx, "SELECT FROM postlude_outbox")
		return err
	})
	return func(ctx context.Context, tx pgx.Tx, i int) error {
		return lane.DeferTx(ctx, runner.TxOf(tx.Exec), newTask(i))
	}, err
}

// Kind makes a task a job of River's.
func (task) Kind() string { return "event" }

// withRiver fetches as often as River allows. Its default would limit it to 320 jobs a second.
func withRiver(ctx context.Context, t *trial, _ string, pool *pgxpool.Pool, to *sink) (inserter, error) {
	driver, quiet := riverpgxv5.New(pool), slog.New(slog.DiscardHandler)
	migrator, err := rivermigrate.New(driver, &rivermigrate.Config{Logger: quiet})
	if err != nil {
		return nil, err
	}
	if _, err := migrator.Migrate(ctx, rivermigrate.DirectionUp, nil); err != nil {
		return nil, err
	}
	workers := river.NewWorkers()
	river.AddWorker(workers, river.WorkFunc(func(ctx context.Context, job *river.Job[task]) error {
		body, err := json.Marshal(job.Args)
		if err != nil {
			return err
		}
		return to.post(ctx, body)
	}))
	client, err := river.NewClient(driver, &river.Config{
		Queues:  map[string]river.QueueConfig{river.QueueDefault: {MaxWorkers: callers}},
		Workers: workers, FetchCooldown: river.FetchCooldownMin, Logger: quiet,
	})
	if err != nil {
		return nil, err
	}
	t.atEnd(func() error { return client.Stop(ctx) })
	return func(ctx context.Context, tx pgx.Tx, i int) error {
		_, err := client.InsertTx(ctx, tx, newTask(i), nil)
		return err
	}, client.Start(ctx)
}

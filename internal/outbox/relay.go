package outbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/ingest"
	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/internal/storage/storeurl"
	"github.com/postlude-dev/postlude/runner"
)

const (
	// Service has the dead letters of the rows that cannot be read.
	Service = "outbox"

	pollEvery = 250 * time.Millisecond
	// batchTimeout bounds one batch, which a stop lets finish so that it is not repeated.
	batchTimeout = 10 * time.Second
	// startWait is how long Start waits for the table, which a first transaction may need.
	startWait = time.Second
	// problemTime is how long a problem is shown after it was last seen.
	problemTime = 5 * time.Second
)

// Config is what a relay reads and calls.
type Config struct {
	At       storeurl.Store
	Services ingest.Services
	// Track is nil if no vendor is on in this process.
	Track func(context.Context, event.Event, ...runner.Option) error
}

type relay struct {
	Config
	table      *table
	unreadable *runner.Lane[Row]
}

// errNotOurs says that a row must wait for a process that has its service.
var errNotOurs = errors.New("this process has no service or vendor for the row")

// Start relays rows until stop is called.
func Start(ctx context.Context, cfg Config) (stop func() error, err error) {
	r := &relay{Config: cfg}
	r.unreadable, err = runner.Register(cfg.Services.Runner, runner.Service[Row]{Name: Service, Send: r.retry, MaxBatchSize: 1, Private: true})
	if err != nil {
		return nil, err
	}
	if r.table, err = openTable(cfg.At); err != nil {
		return nil, err
	}
	first, cancel := context.WithTimeout(ctx, startWait)
	defer cancel()
	_ = r.table.ensure(first) // run tries again, and reports the cause.

	ctx, cancelRun := context.WithCancel(context.Background()) // Not the caller's, which may have a scope or a request.
	var running sync.WaitGroup
	running.Go(func() { r.run(ctx) })
	return func() error {
		cancelRun()
		running.Wait()
		return r.table.close()
	}, nil
}

// run reads the table from its start again and again, so that it misses no transaction that commits late.
func (r *relay) run(stopped context.Context) {
	for after := int64(0); stopped.Err() == nil; {
		if after = r.batch(context.WithoutCancel(stopped), after); after == 0 {
			select {
			case <-stopped.Done():
			case <-time.After(pollEvery):
			}
		}
	}
}

// batch returns the id to go on after, or 0 at the end of the table and after a failure.
func (r *relay) batch(ctx context.Context, after int64) int64 {
	ctx, cancel := context.WithTimeout(ctx, batchTimeout)
	defer cancel()
	last, err := r.table.take(ctx, after, func(rows []Row) ([]int64, error) { return r.store(ctx, rows) })
	if err == nil {
		return last
	}
	r.Services.Runner.Report(runner.Problem{
		Code: problem.Outbox, NeedsAction: true, Message: "the outbox cannot be relayed: " + cmp.Or(r.table.ensure(ctx), err).Error(),
		Fix: `Check APP_OUTBOX_URL, the queue, and that the table of "worker outbox schema" exists. The rows wait.`,
	}, batchTimeout+problemTime)
	return 0
}

// store queues the rows that it can, and returns their ids.
func (r *relay) store(ctx context.Context, rows []Row) (ids []int64, _ error) {
	err := r.committed(ctx, func(ctx context.Context) error {
		for _, row := range rows {
			err := r.take(ctx, row)
			if err != nil && !errors.Is(err, errNotOurs) {
				err = r.unreadable.Defer(ctx, row, runner.ID(row.name(0)))
			}
			if err == nil {
				ids = append(ids, row.ID)
			} else if time.Since(time.UnixMilli(row.Created)) > problemTime {
				r.Services.Runner.Report(runner.Problem{
					Code: problem.OutboxRows, NeedsAction: true, Message: fmt.Sprintf("row %d stays in the outbox: %v", row.ID, err),
					Fix: "Give a process with APP_OUTBOX_URL that row's service or vendors, or correct or delete the row.",
				}, problemTime)
			}
		}
		return nil
	})
	return ids, err
}

// committed puts what take defers in the queue, unless take fails.
func (r *relay) committed(ctx context.Context, take func(context.Context) error) error {
	ctx, batch := reqctx.NewBatch(ctx)
	defer batch.Discard()
	if err := take(ctx); err != nil {
		return err
	}
	return batch.Commit().Err()
}

// retry is the Send of an unreadable row. It rejects the row unless this process can read it after all.
func (r *relay) retry(ctx context.Context, rows []Row) error {
	return r.committed(ctx, func(ctx context.Context) error {
		if err := r.take(ctx, rows[0]); err != nil {
			return runner.Rejected(err)
		}
		return nil
	})
}

// name returns the id of a row's event or task, which is the same if the row is relayed again.
func (row Row) name(index int) string {
	return fmt.Sprintf("outbox-%d-%d-%d", row.ID, row.Created, index)
}

func (r *relay) take(ctx context.Context, row Row) error {
	records, err := r.read(row)
	for i := 0; err == nil && i < len(records); i++ {
		record, name := &records[i], row.name(i)
		if task := record.Task; task != nil {
			task.Options = slices.Insert(task.Options, 0, runner.GeneratedID(name))
			err = r.Services.Defer(ctx, record)
			continue
		}
		e := record.Event
		if e.ID == "" && e.Type != event.Purchase { // A purchase has its order's id.
			e.ID = name
		}
		if e.Time.IsZero() && row.Created > 0 {
			e.Time = time.UnixMilli(row.Created)
		}
		err = r.Track(ctx, e)
	}
	return err
}

// read returns a row's events or tasks, if all are valid and can be served here.
func (r *relay) read(row Row) (records []ingest.Record, _ error) {
	body, read := append([]byte(row.Body), row.Bytes...), ingest.RecordsIn
	if len(body) > maxRowBytes {
		return nil, errors.New("the row has over 1 MiB")
	}
	if gjson.GetBytes(body, "service").Exists() || gjson.GetBytes(body, "0.service").Exists() {
		read = ingest.TasksIn
	}
	for record := range read(body) {
		switch {
		case record.Problems != nil:
		case record.Task == nil && r.Track == nil, record.Task != nil && !slices.Contains(r.Services.Runner.Services(), record.Task.Service):
			return nil, errNotOurs
		case record.Task != nil:
			r.Services.Check(&record)
		}
		if record.Problems != nil {
			return nil, errors.New(record.Problems[0].String())
		}
		records = append(records, record)
	}
	return records, nil
}

// Package filequeue keeps a runner's queue, dead letters and ledger in a SQLite
// file, which the processes of one machine can share. It needs no server and no
// cgo. The file must be on a local disk, not a network share.
//
// An app opens it by itself. Call [Open] only for a runner that you build with runner.New.
package filequeue

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// Config describes a queue. The zero value is ready to use.
type Config struct {
	// Namespace keeps apart shops that share the file.
	Namespace string
	// MaxBytes bounds each service's backlog. Default 2 GiB.
	MaxBytes int64
	// Logger gets a line when the file is damaged. Default [slog.Default].
	Logger *slog.Logger
	// KeepTrying makes Open succeed even if the file cannot be opened yet. The runner
	// then reports the queue as unavailable, and tries again every second.
	KeepTrying bool
	// Background, with KeepTrying, makes Open return once the file's folder is there. It is for
	// a queue behind Redis. What needs the file waits until it is open.
	Background bool
	// Poll is how often to look for tasks that other processes have queued. Default 150 ms.
	Poll time.Duration
}

type queue struct {
	backend.Seal
	file     *file
	prefix   string // of a service's name in the file
	maxBytes int64
	poll     time.Duration
	openErr  error
	problems problem.Set
	arrivals syncx.Topics // by service; other processes' bundles are found by polling

	stopOpening context.CancelFunc // nil unless the file opens in the background
}

// Open opens the queue at path, and creates it and its folder if they are
// missing. Every write is synced to the disk. A file that turns out damaged, now
// or later, is renamed and reported, and a new one takes its place. A file of a
// later release is an error, and is left alone. The file must be the queue's own:
// another copy of SQLite in the process, such as mattn/go-sqlite3, would corrupt it.
func Open(ctx context.Context, path string, cfg Config) (runner.Queue, error) {
	if cfg.MaxBytes < 0 {
		return nil, errors.New("filequeue: MaxBytes must be positive")
	}
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, fmt.Errorf("filequeue: %w", err)
	}
	q := &queue{prefix: url.PathEscape(cfg.Namespace) + "/", maxBytes: cmp.Or(cfg.MaxBytes, backend.DefaultMaxBytes), poll: defaultPoll}
	if cfg.Poll > 0 {
		q.poll = cfg.Poll
	}
	q.problems.Log = cmp.Or(cfg.Logger, slog.Default())
	q.file = &file{path: path, log: q.problems.Log, problems: &q.problems, writing: make(chan struct{}, 1), opened: make(chan struct{})}
	q.file.deleted.Store(true) // An earlier process may have stopped before it erased what it deleted.
	q.file.writing <- struct{}{}
	if cfg.Background && cfg.KeepTrying && os.MkdirAll(filepath.Dir(path), 0o700) == nil {
		ctx, q.stopOpening = context.WithCancel(context.WithoutCancel(ctx))
		go q.openFirst(ctx) //nolint:errcheck // OpenErr returns it.
	} else if err := q.openFirst(ctx); err != nil && (!cfg.KeepTrying || ctx.Err() != nil) {
		return nil, fmt.Errorf("filequeue: %w", err)
	}
	return q, nil
}

// openFirst makes the first attempt to open the file. The caller has taken the writers' semaphore for it.
func (q *queue) openFirst(ctx context.Context) error {
	db, err := q.file.open(ctx)
	if q.file.current.Store(db); err != nil {
		q.openErr = fmt.Errorf("%w: %w", backend.ErrNotOpen, err)
	}
	close(q.file.opened)
	<-q.file.writing
	return err
}

var _ backend.Queue = (*queue)(nil)

func (*queue) Kind() string { return "sqlite" }

func (q *queue) Close() error {
	if q.stopOpening != nil {
		q.stopOpening()
	}
	return q.file.close()
}

// Check writes as much as a bundle, since a small write may succeed on a full disk.
func (q *queue) Check(ctx context.Context) error {
	return q.file.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, `INSERT INTO payloads VALUES (0, randomblob(131072)); DELETE FROM payloads WHERE id = 0`)
		return err
	})
}

func (q *queue) Opened() <-chan struct{} { return q.file.opened }

func (q *queue) OpenErr() error { return q.openErr }

func (q *queue) Problems() []problem.Problem { return q.problems.List() }

// Put stores all the bundles that fit in one transaction.
func (q *queue) Put(ctx context.Context, bundles []*backend.Bundle) (rest []*backend.Bundle, full error) {
	err := q.file.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		var room backend.Room
		for i, b := range bundles {
			if i == 0 || b.Service != bundles[i-1].Service {
				var err error
				if room, err = q.room(ctx, tx, b.Service); err != nil {
					return err
				}
			}
			if err := room.Admit(b.Replaces); err != nil {
				rest, full = append(rest, b), err
				continue
			}
			if err := q.insert(ctx, tx, b); err != nil {
				return err
			}
			room.Take(len(b.Data))
		}
		return nil
	})
	if err != nil {
		return bundles, err
	}
	for _, b := range bundles {
		q.arrivals.Publish(b.Service)
	}
	return rest, full
}

func (q *queue) insert(ctx context.Context, tx *sql.Tx, b *backend.Bundle) error {
	if b.Ordered {
		_, err := tx.ExecContext(ctx, `INSERT INTO log (service, oldest, tasks, data) VALUES (?, ?, ?, ?)`,
			q.prefix+b.Service, b.Oldest.UnixMilli(), b.Tasks, b.Data)
		return err
	}
	_, err := tx.ExecContext(ctx, `INSERT INTO bundles (service, due, tasks, bytes, oldest) VALUES (?, ?, ?, ?, ?)`,
		q.prefix+b.Service, b.DueOr(time.Now()).UnixMilli(), b.Tasks, len(b.Data), b.Oldest.UnixMilli())
	if err != nil {
		return err
	}
	_, err = tx.ExecContext(ctx, `INSERT INTO payloads VALUES (last_insert_rowid(), ?)`, b.Data)
	return err
}

func (q *queue) Watch(ctx context.Context, service string, wake chan<- struct{}) {
	defer q.arrivals.Subscribe(service, wake)()
	poll := time.NewTicker(q.poll)
	defer poll.Stop()
	for syncx.Wait(ctx, poll.C) {
		syncx.Signal(wake)
	}
}

func (q *queue) Heads(ctx context.Context, service string) (backend.Heads, error) {
	var queue, log sql.NullInt64
	err := q.file.read(ctx, func(db querier) error {
		return db.QueryRowContext(ctx, `SELECT (SELECT min(oldest) FROM bundles WHERE service = ?1), (SELECT min(oldest) FROM log WHERE service = ?1)`,
			q.prefix+service).Scan(&queue, &log)
	})
	return backend.Heads{Queue: millis(queue), Log: millis(log)}, err
}

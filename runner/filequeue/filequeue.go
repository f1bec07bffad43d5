// Package filequeue keeps a runner's queue, dead letters and ledger in a SQLite
// file, which the processes of one machine can share. It needs no server and no
// cgo. The file must be on a local disk, not a network share.
package filequeue

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"sync"
	"time"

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
}

type queue struct {
	backend.Seal
	file     *file
	prefix   string // of a service's name in the file
	maxBytes int64
	log      *slog.Logger

	mu       sync.Mutex
	arrivals map[string]chan struct{} // by service; other processes are found by polling
}

// Open opens the queue at path, and creates it and its folder if they are
// missing. Every write is synced to the disk. A file that turns out damaged, now
// or later, is renamed and reported, and a new one takes its place. A file of a
// later release is an error, and is left alone.
func Open(ctx context.Context, path string, cfg Config) (runner.Queue, error) {
	if cfg.MaxBytes < 0 {
		return nil, errors.New("filequeue: MaxBytes must be positive")
	}
	log := cmp.Or(cfg.Logger, slog.Default())
	f, err := openFile(ctx, path, log)
	if err != nil {
		return nil, fmt.Errorf("filequeue: %w", err)
	}
	return &queue{
		file: f, prefix: url.PathEscape(cfg.Namespace) + "/", maxBytes: cmp.Or(cfg.MaxBytes, backend.DefaultMaxBytes),
		log: log, arrivals: map[string]chan struct{}{},
	}, nil
}

var _ backend.Queue = (*queue)(nil)

func (*queue) Kind() string { return "sqlite" }

func (q *queue) Close() error { return q.file.close() }

// Check writes as much as a bundle, since a small write may succeed on a full disk.
func (q *queue) Check(ctx context.Context) error {
	return q.file.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, `INSERT INTO payloads VALUES (0, randomblob(131072)); DELETE FROM payloads WHERE id = 0`)
		return err
	})
}

func (q *queue) arrival(service string) chan struct{} {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.arrivals[service] == nil {
		q.arrivals[service] = make(chan struct{}, 1)
	}
	return q.arrivals[service]
}

// Put stores all the bundles that fit in one transaction.
func (q *queue) Put(ctx context.Context, bundles []*backend.Bundle) (rest []*backend.Bundle, full error) {
	err := q.file.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		for _, b := range bundles {
			switch err := q.insert(ctx, tx, b); {
			case errors.Is(err, backend.ErrFull):
				rest, full = append(rest, b), err
			case err != nil:
				return err
			}
		}
		return nil
	})
	if err != nil {
		return bundles, err
	}
	for _, b := range bundles {
		syncx.Signal(q.arrival(b.Service))
	}
	return rest, full
}

func (q *queue) insert(ctx context.Context, tx *sql.Tx, b *backend.Bundle) error {
	if err := q.admit(ctx, tx, b.Service, b.Replaces); err != nil {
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

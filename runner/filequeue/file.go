package filequeue

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync/atomic"

	"github.com/postlude-dev/postlude/internal/storage/sqlitefile"
)

var errClosed = errors.New("the queue is closed")

// file is the database at a path. It follows the path when the file there is
// replaced, as happens when this or another process finds it damaged.
type file struct {
	path string
	log  *slog.Logger
	// writing is a semaphore for this process's writers. Without it they would poll SQLite's lock.
	writing chan struct{}
	current atomic.Pointer[sqlitefile.File] // changed only by the writer; nil once closed
}

func openFile(ctx context.Context, path string, log *slog.Logger) (*file, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	f := &file{path: path, log: log, writing: make(chan struct{}, 1)}
	db, err := f.open(ctx)
	f.current.Store(db)
	return f, err
}

func (f *file) open(ctx context.Context) (*sqlitefile.File, error) {
	db, err := sqlitefile.Open(ctx, f.path, f.log)
	if err != nil {
		return nil, err
	}
	if err := transact(ctx, db, migrate); err != nil {
		return nil, errors.Join(fmt.Errorf("open %s: %w", f.path, err), db.Close())
	}
	return db, nil
}

// A transaction is rolled back if it returns an error.
type transaction func(context.Context, *sql.Tx) error

func transact(ctx context.Context, db *sqlitefile.File, fn transaction) error {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // It fails harmlessly after a commit.
	// The end of ctx rolls the transaction back, but does not interrupt a statement.
	// No statement waits for a lock, and the driver starts a goroutine for each
	// statement that can be interrupted.
	if err = fn(context.WithoutCancel(ctx), tx); err == nil {
		err = tx.Commit()
	}
	if errors.Is(err, sql.ErrTxDone) {
		return cmp.Or(ctx.Err(), err)
	}
	return err
}

// write runs fn in a transaction.
func (f *file) write(ctx context.Context, fn transaction) error {
	select {
	case f.writing <- struct{}{}:
		defer func() { <-f.writing }()
	case <-ctx.Done():
		return ctx.Err()
	}
	db := f.current.Load()
	if db == nil {
		return errClosed
	}
	if db.Replaced() {
		next, err := f.open(ctx)
		if err != nil {
			return err
		}
		f.current.Store(next)
		db.Close()
		db = next
	}
	return db.HandleDamage(ctx, transact(ctx, db, fn))
}

// read runs fn outside any transaction, and waits for no writer.
func (f *file) read(ctx context.Context, fn func(querier) error) error {
	db := f.current.Load()
	if db == nil || db.Replaced() {
		return f.write(ctx, func(_ context.Context, tx *sql.Tx) error { return fn(tx) })
	}
	return db.HandleDamage(ctx, fn(db))
}

func (f *file) close() error {
	f.writing <- struct{}{}
	defer func() { <-f.writing }()
	if db := f.current.Swap(nil); db != nil {
		return db.Close()
	}
	return nil
}

// querier is a database or a transaction.
type querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
}

// rowsOf wraps the result of a query: scan is called for each row.
func rowsOf(rows *sql.Rows, err error) func(scan func(*sql.Rows) error) error {
	return func(scan func(*sql.Rows) error) error {
		if err != nil {
			return err
		}
		defer rows.Close()
		for rows.Next() {
			if err := scan(rows); err != nil {
				return err
			}
		}
		return rows.Err()
	}
}

package filequeue

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/internal/storage/sqlitefile"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

var errClosed = errors.New("the queue is closed")

// file is the database at a path. It follows the path when the file there is
// deleted, or is replaced because this or another process found it damaged.
type file struct {
	path     string
	log      *slog.Logger
	problems *problem.Set
	opened   chan struct{} // closed when the first attempt to open has ended
	// writing is a semaphore for this process's writers. Without it they would poll SQLite's lock.
	writing chan struct{}
	closed  bool                     // guarded by writing
	current atomic.Pointer[database] // changed only by the writer; nil unless open
	deleted atomic.Bool              // tasks or letters were deleted since the last scrub
}

// database is one open file.
type database struct {
	*sqlitefile.File
	// anchor is a connection that can still read the file after it is deleted. It waits
	// only briefly for a lock, so the upkeep uses it to empty the log.
	anchor *sql.Conn
}

func (db *database) close() error { return errors.Join(db.anchor.Close(), db.Close()) }

func (f *file) open(ctx context.Context) (*database, error) {
	opened, err := sqlitefile.Open(ctx, f.path, f.log)
	if err != nil {
		return nil, err
	}
	db := &database{File: opened}
	if err = transact(ctx, db, migrate); err == nil {
		db.anchor, err = db.Conn(ctx)
	}
	if err == nil {
		_, err = identity(ctx, db.anchor) // A connection opens the write-ahead log at its first read.
	}
	if err == nil {
		_, err = db.anchor.ExecContext(ctx, `PRAGMA busy_timeout = 200`)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open %s: %w", f.path, err), db.Close())
	}
	return db, nil
}

// follow returns the database that is at the path now. Only the writer may call it.
func (f *file) follow(ctx context.Context) (*database, error) {
	old := f.current.Load()
	switch {
	case f.closed:
		return nil, errClosed
	case old != nil && !old.Replaced():
		return old, nil
	}
	next, err := f.open(ctx)
	switch {
	case err != nil && old == nil:
		return nil, fmt.Errorf("%w: %w", backend.ErrNotOpen, err)
	case err != nil:
		return nil, err
	case old != nil:
		// A rescue that a caller's timeout ended would start again for ever.
		f.rescue(context.WithoutCancel(ctx), old, next)
		_ = old.close()
	}
	f.current.Store(next)
	return next, nil
}

// A transaction is rolled back if it returns an error.
type transaction func(context.Context, *sql.Tx) error

func transact(ctx context.Context, db *database, fn transaction) error {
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

// exclusively runs fn while no other goroutine of this process writes.
func (f *file) exclusively(ctx context.Context, fn func(*database) error) error {
	select {
	case f.writing <- struct{}{}:
		defer func() { <-f.writing }()
	case <-ctx.Done():
		return ctx.Err()
	}
	db, err := f.follow(ctx)
	if err != nil {
		return err
	}
	if err = fn(db); sqlitefile.DiskFull(err) { // The file can still be drained, so it is not unavailable.
		return fmt.Errorf("%w: %w", backend.ErrStoreFull, err)
	}
	return db.HandleDamage(ctx, err)
}

// write runs fn in a transaction.
func (f *file) write(ctx context.Context, fn transaction) error {
	return f.exclusively(ctx, func(db *database) error { return transact(ctx, db, fn) })
}

// remove is useReserve for a transaction that may delete tasks or letters.
func (f *file) remove(ctx context.Context, fn transaction) error {
	defer f.deleted.Store(true)
	return f.useReserve(ctx, fn)
}

// useReserve is write for a transaction without which the queue cannot drain. On
// a full disk it frees the ballast and runs fn again.
func (f *file) useReserve(ctx context.Context, fn transaction) error {
	return f.exclusively(ctx, func(db *database) error {
		err := transact(ctx, db, fn)
		if sqlitefile.DiskFull(err) {
			f.makeRoom(ctx, db)
			err = transact(ctx, db, fn)
		}
		return err
	})
}

// read runs fn outside any transaction, and waits for no writer.
func (f *file) read(ctx context.Context, fn func(querier) error) error {
	if f.current.Load() == nil && !syncx.Wait(ctx, f.opened) {
		return ctx.Err()
	}
	db := f.current.Load()
	switch {
	case db == nil:
		return backend.ErrNotOpen
	case db.Replaced():
		return f.write(ctx, func(_ context.Context, tx *sql.Tx) error { return fn(tx) })
	}
	return db.HandleDamage(ctx, fn(db))
}

func (f *file) close() error {
	f.writing <- struct{}{}
	defer func() { <-f.writing }()
	f.closed = true
	if db := f.current.Swap(nil); db != nil {
		return db.close()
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

// millis reads a time that may be NULL.
func millis(n sql.NullInt64) time.Time {
	if !n.Valid {
		return time.Time{}
	}
	return time.UnixMilli(n.Int64)
}

// Package sqlitefile opens a SQLite file that several processes share.
package sqlitefile

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

// Transactions take the write lock when they begin: one that asks for it later
// fails at once instead of waiting its turn. FULL makes a commit survive a
// power cut. secure_delete overwrites deleted rows, which hold shoppers' data.
const options = "_txlock=immediate&_pragma=busy_timeout(5000)&_pragma=synchronous(FULL)&_pragma=journal_size_limit(67108864)&_pragma=secure_delete(ON)"

// A File is a database, and remembers which file its path named when it was opened.
type File struct {
	*sql.DB
	path string
	info fs.FileInfo
	log  *slog.Logger
}

// Open opens a file of our own for writing, and creates it and its folder, for
// their owner alone, if they are missing. A damaged file is renamed to
// path.damaged-TIME and reported, and a new one takes its place.
func Open(ctx context.Context, path string, log *slog.Logger) (*File, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	plain, err := sqlite.NewConnector(URI(path, options))
	if err != nil {
		return nil, err
	}
	f := &File{path: path, log: cmp.Or(log, slog.Default())}
	var aside string
	err = withFolder(ctx, path, alone, func() (err error) {
		if err = f.probe(ctx, plain); !damaged(err) {
			return err
		}
		if aside, err = f.setAside(); err != nil {
			return err
		}
		return f.probe(ctx, plain)
	})
	f.report(aside)
	if err != nil {
		return nil, err
	}
	f.DB = sql.OpenDB(connector{plain, path})
	f.SetMaxOpenConns(5)
	f.SetMaxIdleConns(5)
	return f, nil
}

// probe makes sure that the path names a usable file, and notes which.
func (f *File) probe(ctx context.Context, plain driver.Connector) (err error) {
	if f.info, err = create(f.path); err != nil {
		return err
	}
	db := sql.OpenDB(plain)
	if err := errors.Join(prepare(ctx, db), db.Close()); err != nil {
		return fmt.Errorf("open %s: %w", f.path, err)
	}
	return nil
}

// connector connects only while nobody replaces the file. SQLite opens a file
// and then its log by name, and would pair an old one with a new one.
type connector struct {
	driver.Connector
	path string
}

func (c connector) Connect(ctx context.Context) (conn driver.Conn, err error) {
	err = withFolder(ctx, c.path, shared, func() (err error) {
		if _, err = create(c.path); err == nil {
			conn, err = c.Connector.Connect(ctx)
		}
		return err
	})
	return conn, err
}

// create makes the file if it is missing, so that it gets our permissions. It
// never opens a file that exists: closing any descriptor of a file gives up
// every lock that the process has on it, SQLite's included.
func create(path string) (fs.FileInfo, error) {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err == nil {
		err = f.Close()
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	return os.Stat(path)
}

// prepare turns the write-ahead log on and proves that the file can be written,
// by a write that it takes back: BEGIN IMMEDIATE alone passes on a read-only file.
// SQLite does not wait for the lock that a change of journal needs.
func prepare(ctx context.Context, db *sql.DB) error {
	return whileBusy(ctx, func() (bool, error) {
		_, err := db.ExecContext(ctx, `PRAGMA journal_mode = WAL; BEGIN IMMEDIATE; SELECT count(*) FROM sqlite_schema; PRAGMA user_version = 0; ROLLBACK`)
		return Busy(err), err
	})
}

// Busy reports whether err says that another connection holds a lock.
func Busy(err error) bool { return code(err) == sqlite3.SQLITE_BUSY }

// whileBusy repeats try for up to 10 s, and returns its last error.
func whileBusy(ctx context.Context, try func() (busy bool, err error)) error {
	for giveUp := time.Now().Add(10 * time.Second); ; {
		if busy, err := try(); !busy || time.Now().After(giveUp) {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(5 * time.Millisecond):
		}
	}
}

func code(err error) int {
	if e, ok := errors.AsType[*sqlite.Error](err); ok {
		return e.Code() & 0xff
	}
	return sqlite3.SQLITE_OK
}

// Package sqlitefile opens a SQLite file that several processes share.
package sqlitefile

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

// Transactions take the write lock when they begin: one that asks for it later
// fails at once instead of waiting its turn. FULL makes a commit survive a
// power cut.
const options = "_txlock=immediate&_pragma=busy_timeout(5000)&_pragma=synchronous(FULL)&_pragma=journal_size_limit(67108864)"

// Open opens the file at path for writing, and creates it and its folder, for
// their owner alone, if they are missing. A damaged file is renamed to
// path.damaged-TIME and reported, and a new one takes its place.
func Open(ctx context.Context, path string, log *slog.Logger) (*sql.DB, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	db, file, err := open(ctx, path)
	if !Damaged(err) {
		return db, err
	}
	if err := SetAside(path, file, log); err != nil {
		return nil, err
	}
	db, _, err = open(ctx, path)
	return db, err
}

func open(ctx context.Context, path string) (*sql.DB, fs.FileInfo, error) {
	file, err := create(path)
	if err != nil {
		return nil, nil, err
	}
	uri := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"), RawQuery: options}
	db, err := sql.Open("sqlite", uri.String())
	if err != nil {
		return nil, file, err
	}
	db.SetMaxOpenConns(4)
	db.SetMaxIdleConns(4)
	if err := prepare(ctx, db); err != nil {
		return nil, file, errors.Join(fmt.Errorf("open %s: %w", path, err), db.Close())
	}
	return db, file, nil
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
// SQLite does not wait for the lock that a change of journal needs, so
// processes that start together try again.
func prepare(ctx context.Context, db *sql.DB) error {
	for giveUp := time.Now().Add(10 * time.Second); ; {
		_, err := db.ExecContext(ctx, `PRAGMA journal_mode = WAL; BEGIN IMMEDIATE; SELECT count(*) FROM sqlite_schema; PRAGMA user_version = 0; ROLLBACK`)
		if code(err) != sqlite3.SQLITE_BUSY || time.Now().After(giveUp) {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(25 * time.Millisecond):
		}
	}
}

// Damaged reports whether err says that the file is corrupt or no database.
func Damaged(err error) bool {
	c := code(err)
	return c == sqlite3.SQLITE_CORRUPT || c == sqlite3.SQLITE_NOTADB
}

func code(err error) int {
	if e, ok := errors.AsType[*sqlite.Error](err); ok {
		return e.Code() & 0xff
	}
	return sqlite3.SQLITE_OK
}

// SetAside renames the damaged file and its log. It does nothing if path no
// longer names that file, because another process has already replaced it.
func SetAside(path string, damaged fs.FileInfo, log *slog.Logger) error {
	if !IsAt(path, damaged) {
		return nil
	}
	aside := path + ".damaged-" + time.Now().UTC().Format("20060102T150405.000000000")
	for _, suffix := range []string{"-wal", "-shm", ""} {
		if err := os.Rename(path+suffix, aside+suffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("set damaged file aside: %w", err)
		}
	}
	if log == nil {
		log = slog.Default()
	}
	log.Error("SQLite file is damaged: set aside with all it holds, and a new one started", "file", path, "kept_as", aside)
	return nil
}

// IsAt reports whether path still names file.
func IsAt(path string, file fs.FileInfo) bool {
	now, err := os.Stat(path)
	return err == nil && os.SameFile(now, file)
}

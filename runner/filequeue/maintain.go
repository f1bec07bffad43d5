package filequeue

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/postlude-dev/postlude/internal/storage/sqlitefile"
)

const (
	// ballastBytes is the size of a file that is kept beside a backlog. If something
	// else fills the disk, deleting that file gives the queue room to empty itself.
	ballastBytes = 2 << 20
	// Maintain gives back at most shrinkSteps × shrinkPages pages, so that it delays no write for long.
	shrinkSteps = 32
	shrinkPages = 256
	// rebuildPages is the most pages in use with which a file is rebuilt to let it shrink.
	rebuildPages = 1024
)

func (f *file) ballast() string { return f.path + "-reserve" }

// Maintain deletes what has expired, erases deleted data from the write-ahead log,
// gives free space back to the disk, and keeps the ballast while there is a backlog.
func (q *queue) Maintain(ctx context.Context) error {
	f := q.file
	return f.exclusively(ctx, func(db *database) error {
		var pages, free, autoVacuum int64
		var backlog, expired bool
		now := time.Now().UnixMilli()
		err := db.QueryRowContext(ctx, `
			SELECT page_count, freelist_count, auto_vacuum, EXISTS (SELECT 1 FROM services WHERE tasks > 0),
			       EXISTS (SELECT 1 FROM marks WHERE expires < ?1) OR EXISTS (SELECT 1 FROM claims WHERE expires < ?1)
			       OR EXISTS (SELECT 1 FROM history WHERE expires < ?1)
			FROM pragma_page_count, pragma_freelist_count, pragma_auto_vacuum`, now).Scan(&pages, &free, &autoVacuum, &backlog, &expired)
		if err != nil {
			return err
		}
		f.keepBallast(backlog)
		if expired {
			err = deleteExpired(ctx, db, now)
		}
		switch mostlyFree := free > pages/4; {
		case mostlyFree && autoVacuum != 0:
			err = errors.Join(err, shrink(ctx, db, free))
		case mostlyFree && pages-free <= rebuildPages:
			// Only a rebuild turns incremental vacuum on.
			_, failure := db.ExecContext(ctx, `PRAGMA auto_vacuum = INCREMENTAL; VACUUM`)
			err = errors.Join(err, failure)
		case !f.deleted.Load():
			return err
		}
		f.deleted.Store(!emptyLog(ctx, db.anchor))
		return err
	})
}

func deleteExpired(ctx context.Context, db *database, now int64) error {
	for _, table := range []string{"marks", "claims", "history"} {
		statement := fmt.Sprintf(`DELETE FROM %[1]s WHERE rowid IN (SELECT rowid FROM %[1]s WHERE expires < ? LIMIT 10000)`, table)
		if _, err := db.ExecContext(ctx, statement, now); err != nil {
			return err
		}
	}
	return nil
}

func shrink(ctx context.Context, db *database, free int64) error {
	for range min(free/shrinkPages+1, shrinkSteps) {
		// The pragma frees one page for each row that is read.
		rows, err := db.QueryContext(ctx, fmt.Sprintf(`PRAGMA incremental_vacuum(%d)`, shrinkPages))
		if err := rowsOf(rows, err)(func(*sql.Rows) error { return nil }); err != nil {
			return err
		}
	}
	return nil
}

// emptyLog moves the write-ahead log into the file and truncates it. It reports
// false if another process was in the way. No process can write while it waits for a reader.
func emptyLog(ctx context.Context, db querier) bool {
	var busy, frames, moved int
	return db.QueryRowContext(ctx, `PRAGMA wal_checkpoint(TRUNCATE)`).Scan(&busy, &frames, &moved) == nil && busy == 0
}

func (f *file) keepBallast(backlog bool) {
	if !backlog {
		_ = os.Remove(f.ballast())
		return
	}
	if _, err := os.Stat(f.ballast()); err == nil {
		return
	}
	disk, known := sqlitefile.DiskOf(f.path)
	if known && disk.Free > 3*ballastBytes && os.WriteFile(f.ballast(), make([]byte, ballastBytes), 0o600) != nil {
		_ = os.Remove(f.ballast())
	}
}

// makeRoom frees what space it can after a write has found the disk full.
func (f *file) makeRoom(ctx context.Context, db *database) {
	_ = os.Remove(f.ballast())
	emptyLog(ctx, db)
}

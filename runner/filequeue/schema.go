package filequeue

import (
	"context"
	"database/sql"
	"embed"
	"fmt"
	"io/fs"
)

// formatVersion must stay 1: an earlier release refuses a file with a higher one.
const formatVersion = 1

// firstSchema is the format of the first release, and never changes.
//
//go:embed schema.sql
var firstSchema string

// laterTables holds what has been added since. Every open runs these scripts in the
// order of their names, so each statement must be safe to repeat (IF NOT EXISTS).
// They add no column to a table of firstSchema, which the first release fills by position.
//
//go:embed tables/*.sql
var laterTables embed.FS

// migrate gives a file the tables that it lacks. It writes nothing if it has them all.
func migrate(ctx context.Context, tx *sql.Tx) error {
	var version int
	if err := tx.QueryRowContext(ctx, `PRAGMA user_version`).Scan(&version); err != nil {
		return err
	}
	switch version {
	case 0:
		if _, err := tx.ExecContext(ctx, firstSchema); err != nil {
			return err
		}
	case formatVersion:
	default:
		return fmt.Errorf("the file has format version %d, and this release reads up to %d", version, formatVersion)
	}
	return fs.WalkDir(laterTables, "tables", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		script, err := laterTables.ReadFile(name)
		if err == nil {
			_, err = tx.ExecContext(ctx, string(script))
		}
		return err
	})
}

package filequeue

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// An entry's id is the file's identity and the row's id, because a row's id means
// nothing in a file that replaces this one.
const (
	entryID  = `(SELECT id FROM identity) || ':' || id`
	entryRow = `id = CAST(?2 AS INTEGER) AND (SELECT id FROM identity) = CAST(?1 AS INTEGER)`
)

func (q *queue) Entries(ctx context.Context, service string, limit int) (entries []backend.Entry, err error) {
	err = q.file.read(ctx, func(db querier) error {
		return rowsOf(db.QueryContext(ctx, `SELECT `+entryID+`, tasks, oldest FROM log WHERE service = ? ORDER BY oldest, id LIMIT ?`, q.prefix+service, limit))(
			func(row *sql.Rows) error {
				var e backend.Entry
				var oldest sql.NullInt64
				err := row.Scan(&e.ID, &e.Tasks, &oldest)
				e.Oldest = millis(oldest)
				entries = append(entries, e)
				return err
			})
	})
	return entries, err
}

func (q *queue) Fetch(ctx context.Context, _ string, ids []string) ([][]byte, error) {
	data := make([][]byte, len(ids))
	return data, q.file.read(ctx, func(db querier) error {
		for i, id := range ids {
			file, row, _ := strings.Cut(id, ":")
			err := db.QueryRowContext(ctx, `SELECT data FROM log WHERE `+entryRow, file, row).Scan(&data[i])
			if err != nil && !errors.Is(err, sql.ErrNoRows) {
				return fmt.Errorf("read the log: %w", err)
			}
		}
		return nil
	})
}

func (q *queue) Delete(ctx context.Context, _ string, ids []string) error {
	return q.file.remove(ctx, func(ctx context.Context, tx *sql.Tx) error {
		for _, id := range ids {
			file, row, _ := strings.Cut(id, ":")
			if _, err := tx.ExecContext(ctx, `DELETE FROM log WHERE `+entryRow, file, row); err != nil {
				return err
			}
		}
		return nil
	})
}

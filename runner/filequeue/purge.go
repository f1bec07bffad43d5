package filequeue

import (
	"context"
	"database/sql"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// A shelf is a table of bundles. Its page takes the service, the id after which to
// begin, the most rows, and the time. "+service" makes SQLite walk the ids rather than sort.
type shelf struct{ page, remove string }

var shelves = []shelf{{
	page: `SELECT id, tasks, oldest, data FROM bundles LEFT JOIN payloads USING (id)
		WHERE +service = ?1 AND id > ?2 AND (holder IS NULL OR due < ?4) ORDER BY id LIMIT ?3`,
	remove: `DELETE FROM bundles WHERE id = ?`,
}, {
	page:   `SELECT id, tasks, oldest, data FROM log WHERE +service = ?1 AND id > ?2 ORDER BY id LIMIT ?3`,
	remove: `DELETE FROM log WHERE id = ?`,
}}

// Purge deletes in steps, because erasing a page writes it to the log first.
func (q *queue) Purge(ctx context.Context, service string, purged func(*backend.Bundle)) error {
	for _, s := range shelves {
		for after, more := int64(0), true; more; {
			var page []row
			err := q.file.remove(ctx, func(ctx context.Context, tx *sql.Tx) (err error) {
				page, err = q.page(ctx, tx, s.page, service, after)
				for i := 0; err == nil && i < len(page); i++ {
					_, err = tx.ExecContext(ctx, s.remove, page[i].id)
				}
				return err
			})
			if err != nil {
				return err
			}
			for _, r := range page {
				purged(&r.Bundle)
				after = r.id
			}
			more = len(page) == backend.PurgeAtOnce
		}
	}
	return nil
}

type row struct {
	backend.Bundle
	id int64
}

// page reads the service's next bundles.
func (q *queue) page(ctx context.Context, db querier, query, service string, after int64) (page []row, err error) {
	err = rowsOf(db.QueryContext(ctx, query, q.prefix+service, after, backend.PurgeAtOnce, time.Now().UnixMilli()))(func(rows *sql.Rows) error {
		r := row{Bundle: backend.Bundle{Service: service}}
		var oldest sql.NullInt64
		err := rows.Scan(&r.id, &r.Tasks, &oldest, &r.Data)
		r.Oldest = millis(oldest)
		page = append(page, r)
		return err
	})
	return page, err
}

package filequeue

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// scanned has the statements that scan each table of bundles. A row is deleted and inserted
// again, rather than updated, so that the triggers keep the totals. Its id stays.
var scanned = []struct {
	page   string // as a shelf's, but with the leased bundles
	remove string // takes the id, the data as it was read, and the time; returns when the row is due
	insert string // takes the id, service, due time, tasks, oldest time and data
	log    bool
}{{
	page: `SELECT id, tasks, oldest, data FROM bundles JOIN payloads USING (id) WHERE +service = ?1 AND id > ?2 ORDER BY id LIMIT ?3`,
	remove: `DELETE FROM bundles WHERE id = ?1 AND (SELECT data FROM payloads WHERE id = ?1) = ?2 AND (holder IS NULL OR due < ?3)
		RETURNING due`,
	insert: `INSERT INTO bundles (id, service, due, tasks, oldest, bytes) VALUES (?1, ?2, ?3, ?4, ?5, length(?6)); INSERT INTO payloads VALUES (?1, ?6)`,
}, {
	page:   `SELECT id, tasks, oldest, data FROM log WHERE +service = ?1 AND id > ?2 ORDER BY id LIMIT ?3`,
	remove: `DELETE FROM log WHERE id = ?1 AND data = ?2 RETURNING 0`,
	insert: `INSERT INTO log (id, service, tasks, oldest, data) VALUES (?1, ?2, ?4, ?5, ?6)`,
	log:    true,
}}

func (q *queue) Scan(ctx context.Context, service string, visit func(*backend.Bundle, backend.Replace) error) error {
	for _, table := range scanned {
		for after, more := int64(0), true; more; {
			var page []row
			err := q.file.read(ctx, func(db querier) (err error) {
				page, err = q.page(ctx, db, table.page, service, after)
				return err
			})
			for i := 0; err == nil && i < len(page); i++ {
				after, page[i].Ordered = page[i].id, table.log
				err = visit(&page[i].Bundle, func(with *backend.Bundle) (bool, error) {
					return q.replace(ctx, table.remove, table.insert, page[i], with)
				})
			}
			if err != nil {
				return err
			}
			more = len(page) == backend.PurgeAtOnce
		}
	}
	return nil
}

func (q *queue) replace(ctx context.Context, remove, insert string, old row, with *backend.Bundle) (bool, error) {
	err := q.file.remove(ctx, func(ctx context.Context, tx *sql.Tx) error {
		var due int64
		err := tx.QueryRowContext(ctx, remove, old.id, old.Data, time.Now().UnixMilli()).Scan(&due)
		if err == nil && with != nil {
			_, err = tx.ExecContext(ctx, insert, old.id, q.prefix+old.Service, due, with.Tasks, with.Oldest.UnixMilli(), with.Data)
		}
		return err
	})
	if errors.Is(err, sql.ErrNoRows) {
		return false, nil
	}
	return err == nil, err
}

package filequeue

import (
	"cmp"
	"context"
	"database/sql"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

func (q *queue) AddLetters(ctx context.Context, service string, letters []backend.Letter) (t backend.Trimmed, _ error) {
	service = q.prefix + service
	err := q.file.remove(ctx, func(ctx context.Context, tx *sql.Tx) (err error) {
		t = backend.Trimmed{}
		if full, err := q.admitRecords(ctx, tx); err != nil || full != nil && len(letters) > 0 {
			return cmp.Or(err, full)
		}
		for _, l := range letters {
			if _, err := tx.ExecContext(ctx, `INSERT OR IGNORE INTO letters VALUES (?, ?, ?)`, service, l.ID, l.Data); err != nil {
				return err
			}
		}
		t.Expired, err = affected(tx.ExecContext(ctx, `DELETE FROM letters WHERE service = ? AND id < ?`, service, backend.FirstID(time.Now())))
		for n := 1; n > 0 && err == nil; t.Evicted += n {
			n, err = affected(tx.ExecContext(ctx, `
				DELETE FROM letters
				WHERE service = ?1 AND id = (SELECT min(id) FROM letters WHERE service = ?1)
				AND EXISTS (SELECT 1 FROM services WHERE name = ?1 AND (letters > ?2 OR letter_bytes > ?3))`,
				service, backend.MaxLetters, backend.MaxLetterBytes))
		}
		return err
	})
	if err != nil {
		return backend.Trimmed{}, err
	}
	return t, nil
}

func affected(r sql.Result, err error) (int, error) {
	if err != nil {
		return 0, err
	}
	n, err := r.RowsAffected()
	return int(n), err
}

func (q *queue) Letters(ctx context.Context, service, before string, limit int) (letters []backend.Letter, err error) {
	err = q.file.read(ctx, func(db querier) error {
		return rowsOf(db.QueryContext(ctx, `SELECT id, data FROM letters WHERE service = ? AND id < ? ORDER BY id DESC LIMIT ?`, q.prefix+service, before, limit))(
			func(row *sql.Rows) error {
				var l backend.Letter
				err := row.Scan(&l.ID, &l.Data)
				letters = append(letters, l)
				return err
			})
	})
	return letters, err
}

func (q *queue) Remove(ctx context.Context, service string, ids []string) (int, error) {
	var total int
	err := q.file.remove(ctx, func(ctx context.Context, tx *sql.Tx) error {
		total = 0
		for _, id := range ids {
			n, err := affected(tx.ExecContext(ctx, `DELETE FROM letters WHERE service = ? AND id = ?`, q.prefix+service, id))
			if err != nil {
				return err
			}
			total += n
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	return total, nil
}

// Add needs no guard against a repeat: a commit's answer is never lost.
func (q *queue) Add(ctx context.Context, d backend.Delta) error {
	service := q.prefix + d.Service
	return q.file.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		for name, n := range d.Counts {
			if _, err := tx.ExecContext(ctx, `INSERT INTO counts VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET n = n + excluded.n`, service, name, n); err != nil {
				return err
			}
		}
		_, err := tx.ExecContext(ctx, `
			INSERT INTO services (name, last_error, last_error_at) VALUES (?1, ?2, ?3)
			ON CONFLICT DO UPDATE SET last_error = ?2, last_error_at = ?3 WHERE ?2 != ''`,
			service, d.LastError, d.LastErrorAt.UnixMilli())
		return err
	})
}

// Accounts reads with one statement, so the figures are of one moment.
func (q *queue) Accounts(ctx context.Context) (map[string]backend.Account, error) {
	accounts := map[string]backend.Account{}
	scan := func(row *sql.Rows) error {
		var (
			name              string
			a                 backend.Account
			errorAt           int64
			queue, log, count sql.NullInt64
			counter           sql.NullString
		)
		if err := row.Scan(&name, &a.Tasks, &a.Bytes, &a.Letters, &a.LastError, &errorAt, &queue, &log, &a.Scheduled, &counter, &count); err != nil {
			return err
		}
		service, ours := strings.CutPrefix(name, q.prefix)
		if !ours {
			return nil
		}
		if _, known := accounts[service]; !known {
			a.Counts = map[string]int64{}
			if a.LastError != "" {
				a.LastErrorAt = time.UnixMilli(errorAt)
			}
			a.Tasks -= a.Scheduled
			a.SetOldest(backend.Heads{Queue: millis(queue), Log: millis(log)})
			accounts[service] = a
		}
		if counter.Valid {
			accounts[service].Counts[counter.String] = count.Int64
		}
		return nil
	}
	err := q.file.read(ctx, func(db querier) error {
		return rowsOf(db.QueryContext(ctx, `
			WITH s AS MATERIALIZED (
				SELECT name, tasks, bytes, letters, last_error, last_error_at,
				       (SELECT min(oldest) FROM bundles WHERE service = name),
				       (SELECT min(oldest) FROM log WHERE service = name),
				       (SELECT coalesce(sum(tasks), 0) FROM bundles WHERE service = name AND oldest > ?)
				FROM services)
			SELECT s.*, c.name, c.n FROM s LEFT JOIN counts c ON c.service = s.name`, time.Now().UnixMilli()))(scan)
	})
	if err != nil {
		return nil, err
	}
	return accounts, nil
}

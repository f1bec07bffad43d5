package filequeue

import (
	"context"
	"database/sql"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

const historyPage = 2000

func (q *queue) Announce(ctx context.Context, process string, note []byte, ttl time.Duration) (map[string][]byte, error) {
	return q.post(ctx, q.prefix, process, note, ttl)
}

// Erasures shares the table of the notes. No namespace's own prefix ends as its does.
func (q *queue) Erasures(ctx context.Context, id string, record []byte, ttl time.Duration) (map[string][]byte, error) {
	return q.post(ctx, q.prefix+"erasures", id, record, ttl)
}

// post stores a note, and returns all of the same namespace.
func (q *queue) post(ctx context.Context, namespace, id string, note []byte, ttl time.Duration) (map[string][]byte, error) {
	notes, now := map[string][]byte{}, time.Now()
	return notes, q.file.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, `DELETE FROM processes WHERE expires < ? OR namespace = ? AND id = ?`, now.UnixMilli(), namespace, id)
		if err == nil && len(note) > 0 {
			_, err = tx.ExecContext(ctx, `INSERT INTO processes VALUES (?, ?, ?, ?)`, namespace, id, note, now.Add(ttl).UnixMilli())
		}
		if err != nil {
			return err
		}
		return rowsOf(tx.QueryContext(ctx, `SELECT id, note FROM processes WHERE namespace = ?`, namespace))(func(row *sql.Rows) error {
			var id string
			var note []byte
			err := row.Scan(&id, &note)
			notes[id] = note
			return err
		})
	})
}

func (q *queue) AppendHistory(ctx context.Context, name string, block []byte, keep time.Duration) error {
	return q.file.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		room, err := q.room(ctx, tx, "")
		if err != nil || room.Low() {
			return err
		}
		var position int64
		err = tx.QueryRowContext(ctx, `
			INSERT INTO history SELECT ?1, coalesce(max(position), 0) + length(?3), ?2, ?3 FROM history WHERE name = ?1 RETURNING position`,
			q.prefix+name, time.Now().Add(keep).UnixMilli(), block).Scan(&position)
		if err == nil {
			_, err = tx.ExecContext(ctx, `DELETE FROM history WHERE name = ? AND position <= ?`, q.prefix+name, position-backend.MaxHistoryBytes)
		}
		return err
	})
}

// ScanHistory reads in pages, because a long read would keep the write-ahead log from being emptied.
func (q *queue) ScanHistory(ctx context.Context, name string, visit func([]byte)) error {
	for position, read := int64(0), historyPage; read == historyPage; {
		read = 0
		err := q.file.read(ctx, func(db querier) error {
			return rowsOf(db.QueryContext(ctx, `SELECT position, block FROM history WHERE name = ? AND position > ? AND expires > ? ORDER BY position LIMIT ?`,
				q.prefix+name, position, time.Now().UnixMilli(), historyPage))(func(row *sql.Rows) error {
				var block []byte
				err := row.Scan(&position, &block)
				read++
				visit(block)
				return err
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}

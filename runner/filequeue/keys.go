package filequeue

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// The table "marks" holds the keys' versions, in its column "stamp".

func (q *queue) Advance(ctx context.Context, service string, versions map[string]int64, ttl time.Duration) (map[string]int64, error) {
	latest, expires := make(map[string]int64, len(versions)), time.Now().Add(ttl).UnixMilli()
	var full error
	err := q.file.write(ctx, func(ctx context.Context, tx *sql.Tx) (err error) {
		if full, err = q.admitRecords(ctx, tx); err != nil {
			return err
		}
		statement := `INSERT INTO marks VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO UPDATE SET stamp = max(stamp, ?3), expires = max(expires, ?4) RETURNING stamp`
		if full != nil {
			statement = `SELECT max(?3, coalesce(max(stamp), 0)) FROM marks WHERE service = ?1 AND key = ?2`
		}
		advance, err := tx.PrepareContext(ctx, statement)
		if err != nil {
			return err
		}
		defer advance.Close()
		for key, version := range versions {
			if err := advance.QueryRowContext(ctx, q.prefix+service, []byte(key), version, expires).Scan(&version); err != nil {
				return err
			}
			latest[key] = version
		}
		return nil
	})
	return latest, cmp.Or(err, full)
}

func (q *queue) Forget(ctx context.Context, service string, keys []string, expiringWithin time.Duration) error {
	by := time.Now().Add(expiringWithin).UnixMilli()
	return q.file.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		for _, key := range keys {
			if _, err := tx.ExecContext(ctx, `DELETE FROM marks WHERE service = ? AND key = ? AND expires <= ?`, q.prefix+service, []byte(key), by); err != nil {
				return err
			}
		}
		return nil
	})
}

func (q *queue) Claim(ctx context.Context, service string, claims []backend.Claim) ([]string, error) {
	owners := make([]string, len(claims))
	// A service cannot be drained without its claims.
	return owners, q.file.useReserve(ctx, func(ctx context.Context, tx *sql.Tx) error {
		full, err := q.admitRecords(ctx, tx)
		if err != nil {
			return err
		}
		read, err := tx.PrepareContext(ctx, `SELECT owner, at FROM claims WHERE service = ? AND key = ? AND expires > ?`)
		if err != nil {
			return err
		}
		defer read.Close()
		write, err := tx.PrepareContext(ctx, `INSERT OR REPLACE INTO claims VALUES (?, ?, ?, ?, ?)`)
		if err != nil {
			return err
		}
		defer write.Close()
		for i, c := range claims {
			var stored backend.Claim
			now, replaces := time.Now(), full == nil || c.Window == 0
			switch err := read.QueryRowContext(ctx, q.prefix+service, []byte(c.Key), now.UnixMilli()).Scan(&stored.Owner, &stored.At); {
			case errors.Is(err, sql.ErrNoRows):
				owners[i] = c.Owner
			case err != nil:
				return err
			default:
				owners[i], replaces = c.Against(stored)
			}
			if !replaces {
				continue
			}
			if _, err := write.ExecContext(ctx, q.prefix+service, []byte(c.Key), c.Owner, c.At, now.Add(c.TTL).UnixMilli()); err != nil {
				return err
			}
		}
		return nil
	})
}

func (q *queue) Release(ctx context.Context, service string, claims []backend.Claim) error {
	return q.file.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		for _, c := range claims {
			if _, err := tx.ExecContext(ctx, `DELETE FROM claims WHERE service = ? AND key = ? AND owner = ?`, q.prefix+service, []byte(c.Key), c.Owner); err != nil {
				return err
			}
		}
		return nil
	})
}

func (q *queue) Reserve(ctx context.Context, service string, length time.Duration) (time.Duration, error) {
	var until int64
	err := q.file.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		return tx.QueryRowContext(ctx, `INSERT INTO reservations VALUES (?1, ?2 + ?3) ON CONFLICT DO UPDATE SET until = max(until, ?2) + ?3 RETURNING until`,
			q.prefix+service, time.Now().UnixMicro(), length.Microseconds()).Scan(&until)
	})
	return max(time.Until(time.UnixMicro(until))-length, 0), err
}

package filequeue

import (
	"cmp"
	"context"
	"database/sql"
	"encoding/hex"
	"encoding/json"
	"errors"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// The table "marks" holds the keys' versions, in its column "stamp".

// Both statements take the service, the versions as a JSON object with keys in hex,
// and the expiry. They return each key with its latest version.
const (
	advanceVersions = `INSERT INTO marks SELECT ?1, unhex(key), value, ?3 FROM json_each(?2) WHERE true
		ON CONFLICT DO UPDATE SET stamp = max(stamp, excluded.stamp), expires = max(expires, ?3) RETURNING key, stamp`
	readVersions = `SELECT unhex(j.key), max(value, coalesce(stamp, 0)) FROM json_each(?2) j
		LEFT JOIN marks m ON service = ?1 AND m.key = unhex(j.key)`
)

func (q *queue) Advance(ctx context.Context, service string, versions map[string]int64, ttl time.Duration) (map[string]int64, error) {
	byHex := make(map[string]int64, len(versions))
	for key, version := range versions {
		byHex[hex.EncodeToString([]byte(key))] = version
	}
	object, _ := json.Marshal(byHex) // It cannot fail.
	latest, expires := make(map[string]int64, len(versions)), time.Now().Add(ttl).UnixMilli()
	var full error
	err := q.file.write(ctx, func(ctx context.Context, tx *sql.Tx) (err error) {
		if full, err = q.admitRecords(ctx, tx); err != nil {
			return err
		}
		statement := advanceVersions
		if full != nil {
			statement = readVersions
		}
		return rowsOf(tx.QueryContext(ctx, statement, q.prefix+service, string(object), expires))(func(row *sql.Rows) error {
			var key string
			var version int64
			err := row.Scan(&key, &version)
			latest[key] = version
			return err
		})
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

// Package outbox relays the rows that a shop writes to the table postlude_outbox,
// within its own transactions, into the queue.
package outbox

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/postlude-dev/postlude/internal/storage/sqlconn"
	"github.com/postlude-dev/postlude/internal/storage/sqlitefile"
	"github.com/postlude-dev/postlude/internal/storage/storeurl"
)

// A dialect is what differs between the kinds of database.
type dialect struct {
	schema      string
	placeholder string
	createdAt   string // in Unix milliseconds
	lock        string
}

var dialects = map[storeurl.Kind]dialect{
	storeurl.Postgres: {
		schema: `CREATE TABLE IF NOT EXISTS postlude_outbox (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  body text NOT NULL,
  created_at timestamptz NOT NULL DEFAULT clock_timestamp()
)`,
		placeholder: "$1", createdAt: "(extract(epoch FROM created_at) * 1000)::bigint", lock: " FOR UPDATE SKIP LOCKED",
	},
	storeurl.MySQL: {
		schema: `CREATE TABLE IF NOT EXISTS postlude_outbox (
  id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY,
  body mediumtext CHARACTER SET utf8mb4 NOT NULL,
  created_at timestamp(3) NOT NULL DEFAULT CURRENT_TIMESTAMP(3)
) ENGINE = InnoDB`,
		placeholder: "?", createdAt: "CAST(UNIX_TIMESTAMP(created_at) * 1000 AS SIGNED)", lock: " FOR UPDATE SKIP LOCKED",
	},
	storeurl.SQLite: {
		schema: `CREATE TABLE IF NOT EXISTS postlude_outbox (
  id integer PRIMARY KEY AUTOINCREMENT,
  body text NOT NULL,
  created_at text NOT NULL DEFAULT (strftime('%Y-%m-%d %H:%M:%f', 'now'))
)`,
		placeholder: "?", createdAt: "coalesce(CAST(round((julianday(created_at) - 2440587.5) * 86400000) AS integer), 0)",
	},
}

// Parse reads the URL of a database that can hold the outbox.
func Parse(url string) (storeurl.Store, error) {
	at, err := storeurl.Parse(url)
	if _, known := dialects[at.Kind]; !known {
		return at, errors.New("must be a postgres://, mysql:// or sqlite: URL")
	}
	return at, err
}

// Schema returns the statement that creates the table.
func Schema(kind storeurl.Kind) string { return dialects[kind].schema }

// Insert returns the statement that adds a row. Its one argument is the body.
func Insert(kind storeurl.Kind) string {
	return "INSERT INTO postlude_outbox (body) VALUES (" + dialects[kind].placeholder + ")"
}

// Row is one row, and the payload of its dead letter if it cannot be read.
type Row struct {
	ID      int64  `json:"id"`
	Created int64  `json:"created"` // in Unix milliseconds
	Body    string `json:"body"`
	// Bytes takes the place of a Body that is not UTF-8.
	Bytes []byte `json:"bytes,omitempty"`
}

// A batch ends at the first of these limits. A row of over maxRowBytes stays in the table.
const (
	batchRows   = 500
	batchBytes  = 4 << 20
	maxRowBytes = 1 << 20
)

type table struct {
	dialect
	db *sql.DB
	// turns is an empty SQLite database whose lock lets one relay at a time read a
	// SQLite outbox, so that the shop's own file is locked only to delete.
	turns *sql.DB
}

func openTable(at storeurl.Store) (t *table, err error) {
	t = &table{dialect: dialects[at.Kind]}
	if at.Kind != storeurl.SQLite {
		t.db, err = sqlconn.Open(at)
		return t, err
	}
	t.db = sqlitefile.OpenNamed(at.Source)
	t.turns, err = sql.Open("sqlite", sqlitefile.URI(sqlitefile.Path(at.Source)+"-postlude-lock", "_txlock=immediate&_busy_timeout=5000"))
	return t, err
}

func (t *table) close() error {
	if t.turns != nil {
		t.turns.Close()
	}
	return t.db.Close()
}

// ensure creates the table only if it cannot be read, because the user may lack that right.
func (t *table) ensure(ctx context.Context) error {
	if t.probe(ctx) == nil {
		return nil
	}
	_, err := t.db.ExecContext(ctx, t.schema)
	return err
}

func (t *table) probe(ctx context.Context) error {
	_, err := t.db.ExecContext(ctx, "SELECT id FROM postlude_outbox WHERE 1 = 0")
	return err
}

// Probe returns nil if the table at url can be read. It creates nothing.
func Probe(ctx context.Context, url string) error {
	at, err := Parse(url)
	if err != nil {
		return err
	}
	t, err := openTable(at)
	if err != nil {
		return err
	}
	return errors.Join(t.probe(ctx), t.close())
}

type queryer interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// take passes the next rows after an id to store, and deletes those that it returns.
// No other relay gets them meanwhile. It returns the last id passed, or 0 if there was no row.
func (t *table) take(ctx context.Context, after int64, store func([]Row) ([]int64, error)) (last int64, _ error) {
	// At a stricter level, MySQL would lock the gap in which the shop inserts.
	claim, err := cmp.Or(t.turns, t.db).BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelReadCommitted})
	if err != nil {
		return 0, err
	}
	defer claim.Rollback() //nolint:errcheck // It only releases locks.
	var from queryer = claim
	if t.turns != nil {
		from = t.db
	}
	rows, err := t.read(ctx, from, after)
	if err != nil || len(rows) == 0 {
		return 0, err
	}
	last = rows[len(rows)-1].ID
	stored, err := store(rows)
	if err != nil || len(stored) == 0 {
		return last, err
	}
	if t.turns == nil {
		return last, t.delete(ctx, claim, stored)
	}
	tx, err := t.db.BeginTx(ctx, nil)
	if err != nil {
		return last, err
	}
	defer tx.Rollback() //nolint:errcheck // It only releases locks.
	return last, t.delete(ctx, tx, stored)
}

func (t *table) read(ctx context.Context, from queryer, after int64) (batch []Row, _ error) {
	rows, err := from.QueryContext(ctx, fmt.Sprintf("SELECT id, %s, substr(body, 1, %d) FROM postlude_outbox WHERE id > %s ORDER BY id LIMIT %d%s",
		t.createdAt, maxRowBytes+1, t.placeholder, batchRows, t.lock), after)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for size := 0; size < batchBytes && rows.Next(); {
		var row Row
		if err := rows.Scan(&row.ID, &row.Created, &row.Body); err != nil {
			return nil, err
		}
		if size += len(row.Body); !utf8.ValidString(row.Body) {
			row.Body, row.Bytes = "", []byte(row.Body)
		}
		batch = append(batch, row)
	}
	return batch, rows.Err()
}

// delete goes by single ids. For a list, MySQL may scan the table and wait for the shop's open transactions.
func (t *table) delete(ctx context.Context, tx *sql.Tx, ids []int64) error {
	statement, err := tx.PrepareContext(ctx, "DELETE FROM postlude_outbox WHERE id = "+t.placeholder) //nolint:gosec // The placeholder is a constant.
	if err != nil {
		return err
	}
	defer statement.Close()
	for _, id := range ids {
		if _, err := statement.ExecContext(ctx, id); err != nil {
			return err
		}
	}
	return tx.Commit()
}

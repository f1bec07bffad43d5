// Package sqlstore shares breakers through a table in SQLite, PostgreSQL, MySQL
// or MariaDB. It imports no driver: open the database with the one you use.
//
// The table is created at first use. To migrate by hand instead, run the
// statement that [Store.Schema] returns. Deleting a row resets its breaker.
package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/storage/sqlerr"
)

// In these templates, {now} and expires_at are Unix milliseconds on the
// database's clock. The column data is the record; state, failures, opened_at
// and updated_at repeat parts of it for people.
const (
	schema = `CREATE TABLE IF NOT EXISTS {table} (
	name       {key} NOT NULL,
	namespace  {key} NOT NULL DEFAULT '',
	state      VARCHAR(16) NOT NULL,
	failures   BIGINT NOT NULL,
	opened_at  {time},
	updated_at {time} NOT NULL,
	expires_at BIGINT,
	data       {text} NOT NULL,
	PRIMARY KEY (name, namespace)
)`

	live = `(expires_at IS NULL OR expires_at > {now})`

	selectClock = `SELECT '', '', {now}`
	// The list of names follows.
	selectRecords = selectClock + ` UNION ALL SELECT name, data, 0 FROM {table} WHERE namespace = ? AND ` + live + ` AND name IN `
	selectNames   = `SELECT name FROM {table} WHERE namespace = ? AND ` + live

	// These take the same parameters, and replace one more.
	insert = `{insert} INTO {table} (state, failures, opened_at, updated_at, expires_at, data, name, namespace)
		VALUES (?, ?, ?, ?, {now} + ?, ?, ?, ?) {unless-present}`
	update = `UPDATE {table} SET state = ?, failures = ?, opened_at = ?, updated_at = ?, expires_at = {now} + ?, data = ?
		WHERE name = ? AND namespace = ? AND `
	replaceExpired = update + `expires_at <= {now}`
	replace        = update + live + ` AND data = ?`

	deleteExpired = `DELETE FROM {table} WHERE namespace = ? AND expires_at <= {now}`
)

const (
	maxNamespace  = 100
	namesPerQuery = 500 // well within every database's limit on parameters
	purgeInterval = time.Minute
)

var tableName = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^([A-Za-z_]\w{0,62}\.)?[A-Za-z_]\w{0,62}$`) })

// ErrTable says that the table is missing and cannot be created, has other
// columns, or is closed to the database user.
var ErrTable = errors.New("cannot use the table")

// Config configures a [Store].
type Config struct {
	// Dialect is the kind of database. It is required.
	Dialect Dialect
	// Table is the table's name, of letters, digits and underscores, optionally
	// after a schema and a dot. The default is circuit_breaker_states.
	Table string
	// Namespace, of up to 100 characters, keeps apart fleets that share the table.
	Namespace string
}

// Store is a [breaker.Store] on a SQL database. While its reads or its writes keep
// failing it tries them less often, down to once in 15 s, and in between repeats
// the last error. On MySQL a write may return up to 3 s after its context ends.
type Store struct {
	name      string
	db        *sql.DB
	dialect   dialect
	filler    *strings.Replacer
	namespace string
	purged    atomic.Int64 // when expired rows were last deleted, in Unix seconds

	reads, writes backoff // a locked row fails only writes
}

// New returns a store on db, which stays the caller's to close. It does not
// touch the database.
func New(db *sql.DB, config Config) (*Store, error) {
	d, known := dialects[config.Dialect]
	table := cmp.Or(config.Table, "circuit_breaker_states")
	switch {
	case db == nil:
		return nil, errors.New("sqlstore: the database is nil")
	case !known:
		return nil, fmt.Errorf("sqlstore: Dialect must be sqlite, postgres or mysql, not %q", config.Dialect)
	case !tableName().MatchString(table):
		return nil, fmt.Errorf("sqlstore: Table must be up to 63 letters, digits and underscores, not %q", table)
	case utf8.RuneCountInString(config.Namespace) > maxNamespace:
		return nil, fmt.Errorf("sqlstore: Namespace is longer than %d characters", maxNamespace)
	}
	name := fmt.Sprintf("%s table %s", config.Dialect, table)
	return &Store{name: name, db: db, dialect: d, filler: d.filler(table), namespace: config.Namespace}, nil
}

// Schema returns the statement that creates the store's table.
func (s *Store) Schema() string { return s.statement(schema) }

func (s *Store) statement(template string) string {
	return s.dialect.number(s.filler.Replace(template))
}

// String names the kind of database and the table.
func (s *Store) String() string { return s.name }

// run runs op unless b is in a pause, and says in its error what was tried.
func (s *Store) run(ctx context.Context, b *backoff, action string, op func() error) error {
	if err := b.do(ctx, func() error { return s.withTable(ctx, op) }); err != nil {
		return fmt.Errorf("sqlstore: %s: %w", action, err)
	}
	return nil
}

// withTable runs op, and if the table is missing creates it and runs op again. So
// a user with no right to create tables is not asked to while the table exists.
func (s *Store) withTable(ctx context.Context, op func() error) error {
	err := op()
	if err == nil || ctx.Err() != nil {
		return err
	}
	var createErr error
	// An error of an unknown driver may mean a missing table too.
	if sqlerr.MissingTable(err) || !sqlerr.FromServer(err) && !sqlerr.Unwell(err) {
		// Creating can fail because another process has just done it.
		_, createErr = s.db.ExecContext(ctx, s.Schema())
		err = op()
	}
	switch {
	case err == nil:
		return nil
	case createErr != nil && createErr.Error() != err.Error():
		return fmt.Errorf("%w: %w (create the table: %w)", ErrTable, err, createErr)
	case sqlerr.BadTable(err):
		return fmt.Errorf("%w: %w", ErrTable, err)
	}
	return err
}

// Load implements [breaker.Store].
func (s *Store) Load(ctx context.Context, names []string) (map[string][]byte, time.Time, error) {
	data := make(map[string][]byte, len(names))
	var now time.Time
	scan := func(rows *sql.Rows) error {
		var name, record string
		var clock int64
		err := rows.Scan(&name, &record, &clock)
		if clock != 0 {
			now = time.UnixMilli(clock)
		} else {
			data[name] = []byte(record)
		}
		return err
	}
	err := s.run(ctx, &s.reads, "load", func() error {
		if len(names) == 0 {
			return s.query(ctx, scan, selectClock)
		}
		for chunk := range slices.Chunk(names, namesPerQuery) {
			args := []any{s.namespace}
			for _, name := range chunk {
				args = append(args, name)
			}
			if err := s.query(ctx, scan, selectRecords+"(?"+strings.Repeat(", ?", len(chunk)-1)+")", args...); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return nil, time.Time{}, err
	}
	return data, now, nil
}

// Names implements [breaker.Store].
func (s *Store) Names(ctx context.Context) ([]string, error) {
	var names []string
	err := s.run(ctx, &s.reads, "list names", func() error {
		names = nil
		return s.query(ctx, func(rows *sql.Rows) error {
			names = append(names, "")
			return rows.Scan(&names[len(names)-1])
		}, selectNames, s.namespace)
	})
	return names, err
}

// Swap implements [breaker.Store].
func (s *Store) Swap(ctx context.Context, old []byte, next breaker.Record) (swapped bool, err error) {
	args := []any{
		string(next.State), next.Failures,
		sql.NullString{String: s.format(next.OpenedAt), Valid: !next.OpenedAt.IsZero()},
		s.format(next.UpdatedAt),
		sql.NullInt64{Int64: next.TTL.Milliseconds(), Valid: next.TTL > 0},
		string(next.Data), next.Name, s.namespace,
	}
	err = s.run(ctx, &s.writes, fmt.Sprintf("swap %q", next.Name), func() (err error) {
		if old != nil {
			swapped, err = s.exec(ctx, replace, append(args, string(old))...)
		} else if swapped, err = s.exec(ctx, insert, args...); err == nil && !swapped {
			swapped, err = s.exec(ctx, replaceExpired, args...)
		}
		return err
	})
	if swapped && old == nil {
		s.purge(ctx)
	}
	return swapped, err
}

// purge deletes expired rows now and then as the table grows. Reads skip them
// anyway, so it may fail.
func (s *Store) purge(ctx context.Context) {
	last, now := s.purged.Load(), time.Now()
	if now.Sub(time.Unix(last, 0)) >= purgeInterval && s.purged.CompareAndSwap(last, now.Unix()) {
		_, _ = s.exec(ctx, deleteExpired, s.namespace)
	}
}

// format writes a time as text, which every driver passes on unchanged.
func (s *Store) format(t time.Time) string { return t.UTC().Format(s.dialect.timeLayout) }

func (s *Store) query(ctx context.Context, scan func(*sql.Rows) error, template string, args ...any) error {
	rows, err := s.db.QueryContext(ctx, s.statement(template), args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := scan(rows); err != nil {
			return err
		}
	}
	return rows.Err()
}

// exec reports whether the statement changed a row.
func (s *Store) exec(ctx context.Context, template string, args ...any) (bool, error) {
	exec := s.db.ExecContext
	if s.dialect.ignoresHangUp {
		exec = s.execWithShortLockWait
	}
	result, err := exec(ctx, s.statement(template), args...)
	if err != nil {
		return false, err
	}
	n, err := result.RowsAffected()
	return n > 0, err
}

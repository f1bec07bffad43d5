package sqlstore_test

import (
	"database/sql"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	_ "modernc.org/sqlite"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/breaker/sqlstore"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

// The conformance suite runs on these databases in package storetest.
func eachDialect(t *testing.T, test func(*testing.T, *sql.DB, sqlstore.Dialect)) {
	t.Helper()
	for dialect, open := range map[sqlstore.Dialect]func(testing.TB) *sql.DB{
		sqlstore.SQLite:   openSQLite,
		sqlstore.Postgres: func(tb testing.TB) *sql.DB { tb.Helper(); return testserver.Postgres(tb).Open() },
		sqlstore.MySQL:    func(tb testing.TB) *sql.DB { tb.Helper(); return testserver.MariaDB(tb).Open() },
	} {
		t.Run(string(dialect), func(t *testing.T) {
			t.Parallel()
			test(t, open(t), dialect)
		})
	}
}

func openSQLite(tb testing.TB) *sql.DB {
	tb.Helper()
	db, err := sql.Open("sqlite", filepath.Join(tb.TempDir(), "db")+"?_pragma=busy_timeout(60000)")
	require.NoError(tb, err)
	tb.Cleanup(func() { db.Close() })
	return db
}

func join(t *testing.T, db *sql.DB, config sqlstore.Config) *breaker.Breaker {
	t.Helper()
	store, err := sqlstore.New(db, config)
	require.NoError(t, err)
	r, err := breaker.NewRegistry(breaker.Config{Store: store, StoreTimeout: time.Minute, Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, r.Close()) })
	b, err := r.Get("api")
	require.NoError(t, err)
	return b
}

func TestTheTableIsCreatedUnderItsNameAndReadableByPeople(t *testing.T) {
	eachDialect(t, func(t *testing.T, db *sql.DB, dialect sqlstore.Dialect) {
		t.Helper()
		for table, want := range map[string]string{"": "circuit_breaker_states", "fuses": "fuses"} {
			b := join(t, db, sqlstore.Config{Dialect: dialect, Table: table})
			permit, err := b.Allow(t.Context())
			require.NoError(t, err)
			permit.Done(breaker.Pause(os.ErrDeadlineExceeded, time.Hour))

			var state string
			var failures int
			require.NoError(t, db.QueryRow("SELECT state, failures FROM "+want+
				" WHERE name = 'api' AND opened_at <= updated_at AND opened_at > '2020-01-01'").Scan(&state, &failures))
			assert.Equal(t, "open", state)
			assert.Equal(t, 1, failures)

			_, err = db.Exec("DELETE FROM " + want + " WHERE name = 'api'")
			require.NoError(t, err)
			require.Eventually(t, func() bool { return b.Status().State == breaker.Closed }, time.Minute, 5*time.Millisecond)
		}
	})
}

// Later releases must work on the tables in testdata/v1, which must not change.
func TestWorksOnATableOfVersion1(t *testing.T) {
	eachDialect(t, func(t *testing.T, db *sql.DB, dialect sqlstore.Dialect) {
		t.Helper()
		script, err := os.ReadFile(filepath.Join("testdata", "v1", string(dialect)+".sql"))
		require.NoError(t, err)
		for statement := range strings.SplitSeq(strings.TrimSuffix(string(script), ";\n"), ";\n") {
			_, err := db.Exec(statement)
			require.NoError(t, err)
		}
		b := join(t, db, sqlstore.Config{Dialect: dialect})
		assert.True(t, b.Status().Forced)
		require.NoError(t, b.Release(t.Context(), "ann", ""))
		assert.Equal(t, breaker.Closed, join(t, db, sqlstore.Config{Dialect: dialect}).Status().State)
	})
}

func TestExpiredRowsAreDeleted(t *testing.T) {
	eachDialect(t, func(t *testing.T, db *sql.DB, dialect sqlstore.Dialect) {
		t.Helper()
		for name, ttl := range []time.Duration{time.Millisecond, time.Hour} {
			store, err := sqlstore.New(db, sqlstore.Config{Dialect: dialect})
			require.NoError(t, err)
			_, err = store.Swap(t.Context(), nil, breaker.Record{Name: "ab"[name:], Data: []byte("{}"), TTL: ttl, UpdatedAt: time.Now()})
			require.NoError(t, err)
			time.Sleep(10 * time.Millisecond)
		}
		var rows int
		require.NoError(t, db.QueryRow("SELECT COUNT(*) FROM circuit_breaker_states").Scan(&rows))
		assert.Equal(t, 1, rows)
	})
}

func TestATableThatCannotBeCreatedIsNamedAsTheCause(t *testing.T) {
	store, err := sqlstore.New(openSQLite(t), sqlstore.Config{Dialect: sqlstore.SQLite, Table: "nowhere.fuses"})
	require.NoError(t, err)
	_, err = store.Names(t.Context())
	require.ErrorContains(t, err, "create the table")
}

func TestABadConfigIsAnError(t *testing.T) {
	for cause, config := range map[string]sqlstore.Config{
		"Dialect":   {},
		"Table":     {Dialect: sqlstore.SQLite, Table: `my "table"`},
		"Namespace": {Dialect: sqlstore.SQLite, Namespace: strings.Repeat("n", 101)},
	} {
		_, err := sqlstore.New(openSQLite(t), config)
		require.ErrorContains(t, err, cause)
	}
}

package sqlguard_test

import (
	"database/sql"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"modernc.org/sqlite"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/breaker/sqlguard"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

// A fault is a statement that fails, after others that prepare the connection for it.
type fault struct {
	before    []string
	statement string
	args      []any
}

func sqliteFile(tb testing.TB) *testserver.Database {
	tb.Helper()
	return &testserver.Database{Driver: "sqlite", DSN: filepath.Join(tb.TempDir(), "db")}
}

func TestOnlyErrorsOfAnUnwellServerCount(t *testing.T) {
	for name, c := range map[string]struct {
		start            func(testing.TB) *testserver.Database
		harmless, unwell []fault
	}{
		"postgres": {
			start: testserver.Postgres,
			harmless: []fault{
				{statement: "SELECT * FROM things WHERE id = $1", args: []any{99999999999}},
				{statement: "SELECT * FROM things WHERE id = $1", args: []any{"x"}},
				{statement: "SELECT $1::text", args: []any{"a\x00b"}},
				{statement: "SELECT to_tsquery($1)", args: []any{"a & & b"}},
				{statement: "DO $$ BEGIN RAISE 'out of stock'; END $$"},
				{before: []string{"BEGIN", "SELECT 1/0"}, statement: "SELECT 1"},
				{statement: "SELEC 1"},
				{statement: "SELECT * FROM missing"},
			},
			unwell: []fault{
				{before: []string{"SET statement_timeout = 50"}, statement: "SELECT pg_sleep(60)"},
				{before: []string{"SET work_mem = 64", "SET temp_file_limit = 0"}, statement: "SELECT * FROM generate_series(1, 100000)"},
				{statement: "SELECT pg_terminate_backend(pg_backend_pid())"},
			},
		},
		"mariadb": {
			start: testserver.MariaDB,
			harmless: []fault{
				{statement: "INSERT INTO things (id) VALUES (?)", args: []any{99999999999}},
				{statement: "SELECT 'a' REGEXP ?", args: []any{"("}},
				{statement: "SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'out of stock'"},
				{statement: "SELEC 1"},
				{statement: "SELECT * FROM missing"},
			},
			unwell: []fault{
				{before: []string{"SET max_statement_time = 0.05"}, statement: "INSERT INTO things (id) VALUES (SLEEP(60))"},
				{
					before:    []string{"SET max_heap_table_size = 16384", "CREATE TABLE small (n CHAR(200)) ENGINE = MEMORY"},
					statement: "INSERT INTO small SELECT seq FROM seq_1_to_10000",
				},
				{statement: "KILL CONNECTION_ID()"},
			},
		},
		"sqlite": {
			start: sqliteFile,
			harmless: []fault{
				{statement: "SELECT json(?)", args: []any{"{"}},
				{statement: "SELEC 1"},
				{statement: "SELECT * FROM missing"},
			},
			unwell: []fault{
				{before: []string{"PRAGMA max_page_count = 3"}, statement: "INSERT INTO things VALUES (1, zeroblob(100000))"},
			},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := c.start(t)
			plain, err := sql.Open(server.Driver, server.DSN)
			require.NoError(t, err)
			defer plain.Close()
			_, err = plain.Exec("CREATE TABLE things (id INT NOT NULL PRIMARY KEY, note TEXT)")
			require.NoError(t, err)
			for want, faults := range [][]fault{c.harmless, c.unwell} {
				for _, f := range faults {
					db := guard(t, plain.Driver(), server.DSN, sqlguard.Config{})
					err := f.provoke(t, db)
					require.Error(t, err, f.statement)
					assert.Equal(t, want, db.breaker.Status().Failures, "%s: %v", f.statement, err)
				}
			}
		})
	}
}

func (f fault) provoke(t *testing.T, db database) error {
	t.Helper()
	conn, err := db.Conn(t.Context())
	require.NoError(t, err)
	defer conn.Close()
	for _, statement := range f.before {
		_, _ = conn.ExecContext(t.Context(), statement) // one is meant to fail
	}
	_, err = conn.ExecContext(t.Context(), f.statement, f.args...)
	return err
}

func TestARefusedConnectionCounts(t *testing.T) {
	t.Parallel()
	server := testserver.Postgres(t)
	db := guard(t, server.Open().Driver(), strings.Replace(server.DSN, "postgres@", "nobody@", 1), sqlguard.Config{})
	require.ErrorContains(t, db.Ping(), "nobody")
	assert.Equal(t, 1, db.breaker.Status().Failures)
}

func TestClassifyOverridesTheList(t *testing.T) {
	db := guardWith(t, &sqlite.Driver{}, ":memory:", sqlguard.Config{}, breaker.Settings{
		Classify: func(error) breaker.Outcome { return breaker.Failure },
	})
	_, err := db.Exec("SELECT * FROM missing")
	require.Error(t, err)
	assert.Equal(t, 1, db.breaker.Status().Failures)
}

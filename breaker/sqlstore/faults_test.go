package sqlstore_test

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/breaker/sqlguard"
	"github.com/postlude-dev/postlude/breaker/sqlstore"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

func newStore(t *testing.T, db *sql.DB, dialect sqlstore.Dialect) *sqlstore.Store {
	t.Helper()
	store, err := sqlstore.New(db, sqlstore.Config{Dialect: dialect})
	require.NoError(t, err)
	return store
}

func mustExec(t *testing.T, db interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
}, statement string,
) {
	t.Helper()
	_, err := db.ExecContext(t.Context(), statement)
	require.NoError(t, err)
}

func TestAbandonedWritesToALockedRowLeaveNoSessions(t *testing.T) {
	const (
		mysqlWaiting    = "SELECT COUNT(*) FROM information_schema.processlist WHERE db = DATABASE() AND info LIKE 'UPDATE%'"
		postgresWaiting = "SELECT COUNT(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
		deleteRow       = "DELETE FROM circuit_breaker_states"
	)
	for name, c := range map[string]struct {
		start         func(testing.TB) *testserver.Database
		dialect       sqlstore.Dialect
		lock, waiting string
	}{
		"mariadb row":   {testserver.MariaDB, sqlstore.MySQL, deleteRow, mysqlWaiting},
		"mariadb table": {testserver.MariaDB, sqlstore.MySQL, "LOCK TABLES circuit_breaker_states READ", mysqlWaiting},
		"postgres row":  {testserver.Postgres, sqlstore.Postgres, deleteRow, postgresWaiting},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := c.start(t)
			admin, pool := server.Open(), server.Open()
			pool.SetMaxOpenConns(2)
			record := breaker.Record{Name: "api", Data: []byte("{}"), UpdatedAt: time.Now()}
			_, err := newStore(t, pool, c.dialect).Swap(t.Context(), nil, record)
			require.NoError(t, err)
			operator, err := admin.Conn(t.Context())
			require.NoError(t, err)
			defer operator.Close()
			mustExec(t, operator, "BEGIN")
			mustExec(t, operator, c.lock)

			waiting := func() (n int) {
				assert.NoError(t, admin.QueryRow(c.waiting).Scan(&n))
				return n
			}
			for range 4 { // a new store each time, so that no backoff hides a write
				ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
				_, err := newStore(t, pool, c.dialect).Swap(ctx, record.Data, record)
				cancel()
				require.Error(t, err)
				if c.dialect == sqlstore.MySQL { // PostgreSQL's drivers cancel the statement a moment later
					assert.LessOrEqual(t, waiting(), 2)
				}
			}
			require.Eventually(t, func() bool { return waiting() == 0 }, 30*time.Second, 20*time.Millisecond)
		})
	}
}

func TestTheCallersSessionKeepsItsLockTimeout(t *testing.T) {
	t.Parallel()
	db := testserver.MariaDB(t).Open()
	db.SetMaxOpenConns(1)
	mustExec(t, db, "SET innodb_lock_wait_timeout = 33, lock_wait_timeout = 44")
	_, err := newStore(t, db, sqlstore.MySQL).Swap(t.Context(), nil, breaker.Record{Name: "api", Data: []byte("{}"), UpdatedAt: time.Now()})
	require.NoError(t, err)
	var timeouts string
	require.NoError(t, db.QueryRow("SELECT CONCAT(@@innodb_lock_wait_timeout, ' ', @@lock_wait_timeout)").Scan(&timeouts))
	assert.Equal(t, "33 44", timeouts)
}

// statementCounter is a [sqlguard.Limiter] that only counts.
type statementCounter struct{ atomic.Int64 }

func (c *statementCounter) Wait(context.Context) error { c.Add(1); return nil }

func counted(t *testing.T, like *sql.DB, dsn string) (*sql.DB, *statementCounter) {
	t.Helper()
	connector, err := sqlguard.DSN(like.Driver(), dsn)
	require.NoError(t, err)
	counter := &statementCounter{}
	db := sql.OpenDB(sqlguard.New(nil, connector, sqlguard.Config{Limiter: counter}))
	t.Cleanup(func() { db.Close() })
	return db, counter
}

func TestAUserWhoMayNotCreateTheTableIsToldAndDoesNotFloodTheServer(t *testing.T) {
	t.Parallel()
	server := testserver.Postgres(t)
	admin := server.Open()
	mustExec(t, admin, "REVOKE CREATE ON SCHEMA public FROM PUBLIC")
	mustExec(t, admin, "DO $$ BEGIN CREATE ROLE shop LOGIN; EXCEPTION WHEN duplicate_object THEN END $$")
	db, statements := counted(t, admin, strings.Replace(server.DSN, "postgres@", "shop@", 1))
	store := newStore(t, db, sqlstore.Postgres)
	for range 50 {
		_, _, err := store.Load(t.Context(), []string{"api"})
		require.ErrorContains(t, err, "permission denied")
		require.ErrorContains(t, err, "cannot use the table")
	}
	assert.LessOrEqual(t, statements.Load(), int64(15))
}

func TestATableWithOtherColumnsIsNamedAsTheCause(t *testing.T) {
	eachDialect(t, func(t *testing.T, db *sql.DB, dialect sqlstore.Dialect) {
		t.Helper()
		mustExec(t, db, "CREATE TABLE circuit_breaker_states (name VARCHAR(100), failure_count INT)")
		_, _, err := newStore(t, db, dialect).Load(t.Context(), []string{"api"})
		require.ErrorContains(t, err, "cannot use the table")
	})
}

func TestAFailingStoreIsTriedLessAndLessOftenAndRecovers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db, statements := counted(t, openSQLite(t), ":memory:")
		db.SetMaxOpenConns(1)
		mustExec(t, db, "CREATE TABLE circuit_breaker_states (other INT)")
		store := newStore(t, db, sqlstore.SQLite)
		for range 120 {
			_, err := store.Names(t.Context())
			require.Error(t, err)
			time.Sleep(500 * time.Millisecond)
		}
		assert.LessOrEqual(t, statements.Load(), int64(10))

		mustExec(t, db, "DROP TABLE circuit_breaker_states")
		time.Sleep(15 * time.Second)
		_, err := store.Names(t.Context())
		require.NoError(t, err)
	})
}

// The window is the one that docs/breakers.md states.
func TestASuccessElsewhereEndsAStreakOnceItsProcessHasPolled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db, config := openSQLite(t), sqlstore.Config{Dialect: sqlstore.SQLite}
		failing, healthy := join(t, db, config), join(t, db, config)
		for range 10 {
			require.Error(t, failing.Do(t.Context(), func(context.Context) error { return errors.New("down") }))
			time.Sleep(500 * time.Millisecond)
			synctest.Wait()
			require.NoError(t, healthy.Do(t.Context(), func(context.Context) error { return nil }))
		}
		assert.Equal(t, breaker.Closed, failing.Status().State)
	})
}

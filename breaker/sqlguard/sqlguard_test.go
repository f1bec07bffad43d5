package sqlguard_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"log/slog"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/time/rate"
	_ "modernc.org/sqlite"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/breaker/sqlguard"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

// A database is a table of things behind a breaker.
type database struct {
	*sql.DB
	breaker *breaker.Breaker
	insert  string
}

// eachDatabase runs test on every real driver, and on one with only the
// methods that the oldest drivers have.
func eachDatabase(t *testing.T, test func(*testing.T, func(sqlguard.Config) database)) {
	t.Helper()
	for _, name := range []string{"sqlite", "bare", "postgres", "mariadb"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, insert := &testserver.Database{Driver: "sqlite", DSN: filepath.Join(t.TempDir(), "db")}, "INSERT INTO things (id) VALUES (?)"
			switch name {
			case "postgres":
				server, insert = testserver.Postgres(t), "INSERT INTO things (id) VALUES ($1)"
			case "mariadb":
				server = testserver.MariaDB(t)
			}
			plain, err := sql.Open(server.Driver, server.DSN)
			require.NoError(t, err)
			defer plain.Close()
			_, err = plain.Exec("CREATE TABLE things (id INT NOT NULL PRIMARY KEY, note TEXT)")
			require.NoError(t, err)

			d := plain.Driver()
			if name == "bare" {
				d = bareDriver{d}
			}
			test(t, func(config sqlguard.Config) database {
				db := guard(t, d, server.DSN, config)
				db.insert = insert
				return db
			})
		})
	}
}

func guard(t *testing.T, d driver.Driver, dsn string, config sqlguard.Config) database {
	t.Helper()
	return guardWith(t, d, dsn, config, breaker.Settings{Cooldown: time.Hour})
}

func guardWith(t *testing.T, d driver.Driver, dsn string, config sqlguard.Config, settings breaker.Settings) database {
	t.Helper()
	r, err := breaker.NewRegistry(breaker.Config{
		Logger:   slog.New(slog.DiscardHandler),
		Settings: func(string) (breaker.Settings, error) { return settings, nil },
	})
	require.NoError(t, err)
	b, err := r.Get("db")
	require.NoError(t, err)
	connector, err := sqlguard.DSN(d, dsn)
	require.NoError(t, err)
	db := sql.OpenDB(sqlguard.New(b, connector, config))
	t.Cleanup(func() { require.NoError(t, db.Close()) })
	return database{DB: db, breaker: b}
}

type (
	bareDriver struct{ driver.Driver }
	bareConn   struct{ driver.Conn }
	bareStmt   struct{ driver.Stmt }
)

func (d bareDriver) Open(dsn string) (driver.Conn, error) {
	c, err := d.Driver.Open(dsn)
	return bareConn{c}, err
}

func (c bareConn) Prepare(query string) (driver.Stmt, error) {
	s, err := c.Conn.Prepare(query)
	return bareStmt{s}, err
}

func (db database) add(id int) error {
	_, err := db.Exec(db.insert, id)
	return err
}

func TestNoRowsAndConstraintViolationsAreNoFailures(t *testing.T) {
	eachDatabase(t, func(t *testing.T, open func(sqlguard.Config) database) {
		t.Helper()
		db := open(sqlguard.Config{})
		require.NoError(t, db.add(1))
		for range 5 {
			require.Error(t, db.add(1))
		}
		assert.Zero(t, db.breaker.Status().Failures)
		_, err := db.Exec("INSERT INTO things (note) VALUES ('no id')")
		require.Error(t, err)
		assert.Zero(t, db.breaker.Status().Failures)
		require.ErrorIs(t, db.QueryRow("SELECT id FROM things WHERE id = 2").Scan(new(int)), sql.ErrNoRows)
		assert.Zero(t, db.breaker.Status().Failures)
	})
}

func TestAnOpenBreakerRefusesEverythingButTheEndOfATransaction(t *testing.T) {
	eachDatabase(t, func(t *testing.T, open func(sqlguard.Config) database) {
		t.Helper()
		db := open(sqlguard.Config{})
		prepared, err := db.Prepare(db.insert)
		require.NoError(t, err)
		defer prepared.Close()
		tx, err := db.Begin()
		require.NoError(t, err)
		_, err = tx.Stmt(prepared).Exec(1)
		require.NoError(t, err)

		require.NoError(t, db.breaker.ForceOpen(t.Context(), "ann", ""))
		require.ErrorIs(t, db.add(2), breaker.ErrOpen)
		_, err = prepared.Exec(2)
		require.ErrorIs(t, err, breaker.ErrOpen)
		_, err = db.Begin()
		require.ErrorIs(t, err, breaker.ErrOpen)
		require.NoError(t, tx.Commit())

		require.NoError(t, db.breaker.Reset(t.Context(), "ann", ""))
		require.NoError(t, db.Ping())
		var count int
		require.NoError(t, db.QueryRow("SELECT COUNT(*) FROM things").Scan(&count))
		assert.Equal(t, 1, count)
	})
}

func TestEachStatementSpendsOneTokenAndARefusedOneNone(t *testing.T) {
	eachDatabase(t, func(t *testing.T, open func(sqlguard.Config) database) {
		t.Helper()
		limiter := rate.NewLimiter(rate.Every(1000*time.Hour), 2)
		db := open(sqlguard.Config{Limiter: limiter})
		require.NoError(t, db.add(1))
		require.NoError(t, db.breaker.ForceOpen(t.Context(), "ann", ""))
		require.ErrorIs(t, db.add(2), breaker.ErrOpen)
		require.NoError(t, db.breaker.Release(t.Context(), "ann", ""))
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		_, err := db.ExecContext(ctx, db.insert, 2)
		require.NoError(t, err)

		_, err = db.ExecContext(ctx, db.insert, 3)
		require.ErrorContains(t, err, "rate limit")
		assert.Zero(t, db.breaker.Status().Failures)
	})
}

func TestADatabaseThatConnectsButHangsOpensTheBreaker(t *testing.T) {
	t.Parallel()
	server := testserver.Postgres(t)
	db := guard(t, server.Open().Driver(), server.DSN, sqlguard.Config{})
	for range 3 {
		conn, err := db.Conn(t.Context()) // each timeout costs the connection
		require.NoError(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
		_, err = conn.ExecContext(ctx, "SELECT pg_sleep(60)")
		cancel()
		require.ErrorIs(t, err, context.DeadlineExceeded)
		conn.Close()
	}
	assert.Equal(t, breaker.Open, db.breaker.Status().State)
}

func TestADatabaseThatIsUnreachableOpensTheBreaker(t *testing.T) {
	t.Parallel()
	server := testserver.MariaDB(t)
	proxy := testserver.Proxy(t, server.Addr)
	db := guard(t, server.Open().Driver(), "root@tcp("+proxy.Addr+")/", sqlguard.Config{})
	require.NoError(t, db.Ping())
	proxy.Cut()
	for range 4 { // the first may only find the pooled connection dead
		require.Error(t, db.Ping())
	}
	require.ErrorIs(t, db.Ping(), breaker.ErrOpen)
}

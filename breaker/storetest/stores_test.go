package storetest_test

import (
	"cmp"
	"crypto/rand"
	"database/sql"
	"io"
	"log/slog"
	"path/filepath"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
	_ "modernc.org/sqlite"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/breaker/redisstore"
	"github.com/postlude-dev/postlude/breaker/sqlstore"
	"github.com/postlude-dev/postlude/breaker/storetest"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

const waitTimeout = time.Minute

// An address says, to any process, where a store is.
type address struct {
	Redis       []string
	Dialect     sqlstore.Dialect
	Driver, DSN string
	Namespace   string
}

func (a address) connect() (breaker.Store, io.Closer, error) {
	if a.Redis != nil {
		client := redis.NewUniversalClient(&redis.UniversalOptions{Addrs: a.Redis, ContextTimeoutEnabled: true, ReadTimeout: waitTimeout})
		return redisstore.New(client, redisstore.Config{Namespace: a.Namespace}), client, nil
	}
	db, err := sql.Open(a.Driver, a.DSN)
	if err != nil {
		return nil, nil, err
	}
	store, err := sqlstore.New(db, sqlstore.Config{Dialect: a.Dialect, Namespace: a.Namespace})
	return store, db, err
}

func (a address) open(tb testing.TB) breaker.Store {
	tb.Helper()
	store, connection, err := a.connect()
	require.NoError(tb, err)
	tb.Cleanup(func() { connection.Close() })
	return store
}

// fresh returns the address of an empty namespace on the same server.
func (a address) fresh() address {
	a.Namespace = rand.Text()
	return a
}

var sharedStores = map[string]func(testing.TB) address{
	"redis":         func(tb testing.TB) address { tb.Helper(); return address{Redis: []string{testserver.Redis(tb).Addr}} },
	"redis-cluster": func(tb testing.TB) address { tb.Helper(); return address{Redis: testserver.RedisCluster(tb)} },
	"postgres":      func(tb testing.TB) address { tb.Helper(); return at(sqlstore.Postgres, testserver.Postgres(tb)) },
	"mariadb":       func(tb testing.TB) address { tb.Helper(); return at(sqlstore.MySQL, testserver.MariaDB(tb)) },
	"sqlite":        sqliteFile,
}

func at(dialect sqlstore.Dialect, db *testserver.Database) address {
	return address{Dialect: dialect, Driver: db.Driver, DSN: db.DSN}
}

func sqliteFile(tb testing.TB) address {
	tb.Helper()
	dsn := filepath.Join(tb.TempDir(), "breakers.db") + "?_pragma=busy_timeout(60000)&_pragma=synchronous(normal)"
	db, err := sql.Open("sqlite", dsn)
	require.NoError(tb, err)
	defer db.Close()
	_, err = db.Exec("PRAGMA journal_mode = WAL")
	require.NoError(tb, err)
	return address{Dialect: sqlstore.SQLite, Driver: "sqlite", DSN: dsn}
}

func newRegistry(store breaker.Store, s breaker.Settings) (*breaker.Registry, error) {
	s.Cooldown = cmp.Or(s.Cooldown, 100*time.Millisecond)
	return breaker.NewRegistry(breaker.Config{
		Store: store, StoreTimeout: waitTimeout, Logger: slog.New(slog.DiscardHandler),
		Settings: func(string) (breaker.Settings, error) { return s, nil },
	})
}

// join returns the breaker "api" of a new registry with connections of its own.
func join(tb testing.TB, a address, s breaker.Settings) *breaker.Breaker {
	tb.Helper()
	r, err := newRegistry(a.open(tb), s)
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, r.Close()) })
	b, err := r.Get("api")
	require.NoError(tb, err)
	return b
}

func TestMemoryStore(t *testing.T) {
	t.Parallel()
	storetest.Run(t, func(*testing.T) breaker.Store { return breaker.NewMemoryStore() })
}

func TestSharedStores(t *testing.T) {
	t.Parallel()
	for name, start := range sharedStores {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := start(t)
			storetest.Run(t, func(t *testing.T) breaker.Store {
				t.Helper()
				return server.fresh().open(t)
			})
			t.Run("eight processes racing at the end of a cooldown send one probe", func(t *testing.T) {
				raceForTheProbe(t, server.fresh())
			})
			t.Run("a killed or hung prober blocks nobody", func(t *testing.T) {
				outliveTheProber(t, server.fresh())
			})
		})
	}
}

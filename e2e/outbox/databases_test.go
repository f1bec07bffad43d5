//go:build unix && !race

package outbox

import (
	"crypto/rand"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/breaker/sqlstore"
	"github.com/postlude-dev/postlude/breaker/storetest"
	"github.com/postlude-dev/postlude/internal/checks/outboxtest"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/internal/storage/sqlconn"
	"github.com/postlude-dev/postlude/internal/storage/storeurl"
)

func TestMain(m *testing.M) { outboxtest.Main(m) }

func on(t *testing.T, databases map[string]outboxtest.Opener, test func(*testing.T, outboxtest.Opener)) {
	t.Helper()
	t.Parallel()
	for name, open := range databases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, open)
		})
	}
}

func TestTheOutbox(t *testing.T) {
	on(t, map[string]outboxtest.Opener{
		"postgres": testserver.Postgres, "pgbouncer": testserver.PgBouncer,
		"mariadb": testserver.MariaDBWithGrants, "mysql": testserver.MySQL, "sqlite": outboxtest.SQLite("sqlite"),
	}, outboxtest.Run)
}

func TestABinaryLogOfStatementsIsNoObstacle(t *testing.T) {
	on(t, map[string]outboxtest.Opener{"mariadb": testserver.MariaDBWithGrants, "mysql": testserver.MySQL}, func(t *testing.T, open outboxtest.Opener) {
		s := outboxtest.NewShop(t, open)
		s.Config.OutboxURL += "?binlog_format=STATEMENT"
		outboxtest.TestOpenTransactions(t, s)
	})
}

// The other servers are in package storetest. These are here because they are slow to start.
func TestTheBreakerStoreConforms(t *testing.T) {
	on(t, map[string]outboxtest.Opener{"pgbouncer": testserver.PgBouncer, "mysql": testserver.MySQL}, func(t *testing.T, open outboxtest.Opener) {
		at, err := storeurl.Parse(open(t).URL)
		require.NoError(t, err)
		storetest.Run(t, func(t *testing.T) breaker.Store {
			t.Helper()
			db, err := sqlconn.Open(at)
			require.NoError(t, err)
			t.Cleanup(func() { db.Close() })
			store, err := sqlstore.New(db, sqlstore.Config{Dialect: sqlstore.Dialect(at.Kind), Namespace: rand.Text()})
			require.NoError(t, err)
			return store
		})
	})
}

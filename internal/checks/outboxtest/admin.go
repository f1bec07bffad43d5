//go:build unix

package outboxtest

import (
	"crypto/rand"
	"net/url"
	"strings"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/storage/storeurl"
)

// releasedSchemas are the tables of the first release that had an outbox. They must keep working.
var releasedSchemas = map[storeurl.Kind]string{
	storeurl.Postgres: `CREATE TABLE postlude_outbox (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, body text NOT NULL,
		created_at timestamptz NOT NULL DEFAULT clock_timestamp())`,
	storeurl.MySQL: `CREATE TABLE postlude_outbox (id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY, body mediumtext CHARACTER SET utf8mb4 NOT NULL,
		created_at timestamp(3) NOT NULL DEFAULT CURRENT_TIMESTAMP(3)) ENGINE = InnoDB`,
	storeurl.SQLite: `CREATE TABLE postlude_outbox (id integer PRIMARY KEY AUTOINCREMENT, body text NOT NULL,
		created_at text NOT NULL DEFAULT (strftime('%Y-%m-%d %H:%M:%f', 'now')))`,
}

// CreateReleasedTable creates the table as an administrator did for that release.
func (s *Shop) CreateReleasedTable() { s.Exec(releasedSchemas[s.at.Kind]) }

// addUser makes later relays connect as a new user, who may only read a table of the shop's.
func (s *Shop) addUser() (user string) {
	user = "relay_" + strings.ToLower(rand.Text()[:8])
	s.Exec("CREATE USER "+user, "CREATE TABLE news (id integer)", "GRANT SELECT ON news TO "+user)
	u, err := url.Parse(s.Config.OutboxURL)
	require.NoError(s.t, err)
	u.User = url.User(user)
	s.Config.OutboxURL = u.String()
	return user
}

// checkIntegrity uses the database's own check on the shop's tables.
func (s *Shop) checkIntegrity() {
	var verdict, skip string
	switch s.at.Kind {
	case storeurl.Postgres:
		s.Exec("CREATE EXTENSION amcheck")
		for _, table := range []string{"orders", "postlude_outbox"} {
			s.Exec("SELECT bt_index_check('" + table + "_pkey', true)")
			require.NoError(s.t, s.DB.QueryRow("SELECT coalesce(min(msg), 'ok') FROM verify_heapam('"+table+"')").Scan(&verdict))
			assert.Equal(s.t, "ok", verdict)
		}
	case storeurl.MySQL:
		for _, table := range []string{"orders", "postlude_outbox"} {
			require.NoError(s.t, s.DB.QueryRow("CHECK TABLE "+table+" EXTENDED").Scan(&skip, &skip, &skip, &verdict))
			assert.Equal(s.t, "OK", verdict)
		}
	default:
		require.NoError(s.t, s.DB.QueryRow("PRAGMA integrity_check").Scan(&verdict))
		assert.Equal(s.t, "ok", verdict)
	}
}

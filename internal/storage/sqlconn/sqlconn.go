// Package sqlconn opens the shop's PostgreSQL or MySQL database with a driver
// that the program has imported. It imports none itself.
package sqlconn

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/internal/storage/storeurl"
)

var servers = map[storeurl.Kind]struct {
	drivers []string // as registered, best first
	module  string
}{
	storeurl.Postgres: {[]string{"pgx/v5", "pgx", "postgres"}, "github.com/jackc/pgx/v5/stdlib"},
	storeurl.MySQL:    {[]string{"mysql"}, "github.com/go-sql-driver/mysql"},
}

// Open returns a small pool, without connecting. Its errors quote no password.
func Open(at storeurl.Store) (*sql.DB, error) {
	server := servers[at.Kind]
	i := slices.IndexFunc(server.drivers, func(name string) bool { return slices.Contains(sql.Drivers(), name) })
	if i < 0 {
		return nil, fmt.Errorf("the %s driver is missing: add import _ %q to your program", at.Kind, server.module)
	}
	if server.drivers[i] == "pgx/v5" {
		at.Source = withoutNamedStatements(at.Source)
	}
	db, err := sql.Open(server.drivers[i], at.Source)
	if err != nil || !parses(db, at.Source) {
		// The driver's own message may quote the password.
		return nil, fmt.Errorf("the %s driver refuses the URL: check its options", at.Kind)
	}
	db.SetMaxOpenConns(4) // The rest of the server's connections are the shop's.
	db.SetConnMaxLifetime(5 * time.Minute)
	return db, nil
}

// withoutNamedStatements lets pgx work behind a pooler such as PgBouncer, where each
// transaction may get another session. A mode that the URL names stays.
func withoutNamedStatements(url string) string {
	const option = "default_query_exec_mode="
	switch {
	case strings.Contains(url, option):
		return url
	case strings.Contains(url, "?"):
		return url + "&" + option + "exec"
	}
	return url + "?" + option + "exec"
}

// parses closes db if its driver refuses source. pgx reads a source only as it
// connects, which it does not attempt under a context that has ended.
func parses(db *sql.DB, source string) bool {
	d, ok := db.Driver().(driver.DriverContext)
	if !ok {
		return true
	}
	ended, end := context.WithCancel(context.Background())
	end()
	connector, err := d.OpenConnector(source)
	if err == nil {
		_, err = connector.Connect(ended)
	}
	if err != nil && strings.HasPrefix(err.Error(), "cannot parse") {
		db.Close()
		return false
	}
	return true
}

package testserver

import (
	"database/sql"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	_ "github.com/go-sql-driver/mysql" // the driver of MariaDB's and MySQL's databases
	_ "github.com/jackc/pgx/v5/stdlib" // the driver of Postgres's databases
	"github.com/stretchr/testify/require"
)

// Database is a new, empty database for one test.
type Database struct {
	// Addr is the server's host and port.
	Addr string
	// Driver and DSN are the arguments of sql.Open. This package registers the driver.
	Driver, DSN string
	// URL is the database's postgres:// or mysql:// URL.
	URL string

	tb   testing.TB
	name string
}

// Open returns a new pool that is closed with the test.
func (d *Database) Open() *sql.DB {
	d.tb.Helper()
	db, err := sql.Open(d.Driver, d.DSN)
	require.NoError(d.tb, err)
	d.tb.Cleanup(func() { db.Close() })
	return db
}

// A sharedServer is slow to start, so one serves all of a test binary's tests.
type sharedServer struct {
	// locate describes a database on the server at addr; with no name, one that
	// always exists.
	locate func(addr, name string) *Database

	once      sync.Once
	err       error
	addr      string
	process   *process // referenced, so that the garbage collector does not close its control pipe
	databases atomic.Int64
}

// database creates a database, first starting the server if need be. setUp
// fills a scratch folder and says how to start the server in it.
func (s *sharedServer) database(tb testing.TB, setUp func(dir, port string) (launch, error)) *Database {
	tb.Helper()
	s.ensure(tb, setUp)
	name := fmt.Sprintf("test%d", s.databases.Add(1))
	require.NoError(tb, s.exec("CREATE DATABASE "+name))
	d := s.locate(s.addr, name)
	d.tb, d.name = tb, name
	return d
}

func (s *sharedServer) ensure(tb testing.TB, setUp func(dir, port string) (launch, error)) {
	tb.Helper()
	s.once.Do(func() { s.err = retry(func() error { return s.start(setUp) }) })
	require.NoError(tb, s.err)
}

func (s *sharedServer) start(setUp func(dir, port string) (launch, error)) error {
	port, err := freePort()
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "testserver")
	if err != nil {
		return err
	}
	l, err := setUp(dir, port)
	if err != nil {
		os.RemoveAll(dir)
		return err
	}
	s.addr = loopback(port)
	l.dir, l.ownsDir, l.ready = dir, true, func() error { return s.exec("SELECT 1") }
	s.process, err = l.start()
	return err
}

func (s *sharedServer) exec(statement string) error {
	d := s.locate(s.addr, "")
	db, err := sql.Open(d.Driver, d.DSN)
	if err != nil {
		return err
	}
	defer db.Close()
	_, err = db.Exec(statement)
	return err
}

var postgres, pgBouncer = sharedServer{locate: locatePostgres}, sharedServer{locate: locatePostgres}

func locatePostgres(addr, name string) *Database {
	url := "postgres://postgres@" + addr + "/" + name + "?sslmode=disable"
	return &Database{Addr: addr, Driver: "pgx", DSN: url, URL: url}
}

// Postgres returns a new database on the test binary's PostgreSQL server.
func Postgres(tb testing.TB) *Database {
	tb.Helper()
	// Debian keeps the server's programs off PATH.
	const debian = "/usr/lib/postgresql/*/bin"
	initdb, server := find(tb, "initdb", debian), find(tb, "postgres", debian)
	return postgres.database(tb, func(dir, port string) (launch, error) {
		asOwner, err := dropRoot(dir) // PostgreSQL refuses to run as root
		if err != nil {
			return launch{}, err
		}
		data := filepath.Join(dir, "data")
		cmd := exec.Command(initdb, "--pgdata", data, "--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync")
		cmd.Dir = dir
		asOwner(cmd)
		if output, err := cmd.CombinedOutput(); err != nil {
			return launch{}, fmt.Errorf("initdb: %w\n%s", err, output)
		}
		return launch{program: server, lastSignal: "QUIT", prepare: asOwner, args: []string{
			"-D", data, "-h", "127.0.0.1", "-p", port, "-k", "", "-F", "-B", "16MB", "-N", "200",
		}}, nil
	})
}

// PgBouncer is [Postgres] behind PgBouncer in transaction mode, which lets any user in and
// changes sessions as often as it can. The DSN has the option that pgx needs there, and the URL has not.
func PgBouncer(tb testing.TB) *Database {
	tb.Helper()
	server, direct := find(tb, "pgbouncer", "/usr/sbin"), Postgres(tb)
	pgBouncer.ensure(tb, func(dir, port string) (launch, error) {
		asOwner, err := dropRoot(dir)
		_, directPort, _ := net.SplitHostPort(direct.Addr)
		settings := fmt.Sprintf(pgBouncerSettings, directPort, port)
		err = errors.Join(err,
			os.WriteFile(filepath.Join(dir, "pgbouncer.ini"), []byte(settings), 0o644),
			os.WriteFile(filepath.Join(dir, "users"), []byte(`"postgres" ""`), 0o644))
		return launch{program: server, lastSignal: "TERM", prepare: asOwner, args: []string{"pgbouncer.ini"}}, err
	})
	d := locatePostgres(pgBouncer.addr, direct.name)
	d.tb, d.name, d.DSN = tb, direct.name, d.DSN+"&default_query_exec_mode=exec"
	return d
}

const pgBouncerSettings = `[databases]
* = host=127.0.0.1 port=%s
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %s
unix_socket_dir =
auth_type = trust
auth_file = users
auth_user = postgres
pool_mode = transaction
server_round_robin = 1
server_idle_timeout = 2
max_client_conn = 500
`

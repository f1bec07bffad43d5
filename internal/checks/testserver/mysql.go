package testserver

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

var mariaDB, mariaDBWithGrants, mySQL = sharedServer{locate: locateMySQL}, sharedServer{locate: locateMySQL}, sharedServer{locate: locateMySQL}

func locateMySQL(addr, name string) *Database {
	return &Database{Addr: addr, Driver: "mysql", DSN: "root@tcp(" + addr + ")/" + name, URL: "mysql://root@" + addr + "/" + name}
}

// mysqlArgs returns the arguments of a small, quick server in dir.
func mysqlArgs(dir, port string, more ...string) []string {
	return append([]string{
		"--no-defaults", "--user=root", "--datadir=" + filepath.Join(dir, "data"), "--tmpdir=" + dir, "--socket=" + filepath.Join(dir, "socket"),
		"--bind-address=127.0.0.1", "--port=" + port, "--innodb-buffer-pool-size=32M", "--innodb-flush-log-at-trx-commit=0",
	}, more...)
}

// MariaDB returns a new database on the test binary's MariaDB server, which
// accepts any user and password.
func MariaDB(tb testing.TB) *Database {
	tb.Helper()
	server := find(tb, "mariadbd", "/usr/sbin")
	return mariaDB.database(tb, func(dir, port string) (launch, error) {
		// Without grant tables it can start on an empty folder, with no slow installation.
		args := mysqlArgs(dir, port, "--skip-grant-tables", "--skip-name-resolve", "--innodb-log-file-size=8M")
		return launch{program: server, lastSignal: "KILL", args: args}, os.Mkdir(filepath.Join(dir, "data"), 0o700)
	})
}

// MariaDBWithGrants is [MariaDB] on a server that has users and a binary log. It is slower to start.
func MariaDBWithGrants(tb testing.TB) *Database {
	tb.Helper()
	install, server := find(tb, "mariadb-install-db"), find(tb, "mariadbd", "/usr/sbin")
	return mariaDBWithGrants.database(tb, func(dir, port string) (launch, error) {
		args := mysqlArgs(dir, port, "--skip-name-resolve", "--innodb-log-file-size=8M")
		err := initialize(install, append(args, "--auth-root-authentication-method=normal", "--skip-test-db"))
		return launch{program: server, lastSignal: "KILL", args: append(args, "--log-bin=binlog")}, err
	})
}

// MySQL returns a new database on the test binary's MySQL server. The server is
// bin/mysqld in $MYSQL_DIR, or in postlude/mysql in the user's cache.
func MySQL(tb testing.TB) *Database {
	tb.Helper()
	home := os.Getenv("MYSQL_DIR")
	if cache, err := os.UserCacheDir(); err == nil && home == "" {
		home = filepath.Join(cache, "postlude", "mysql")
	}
	server := find(tb, filepath.Join(home, "bin", "mysqld")) // The one on PATH may be MariaDB's.
	return mySQL.database(tb, func(dir, port string) (launch, error) {
		args := mysqlArgs(dir, port, "--innodb-redo-log-capacity=16M", "--innodb-doublewrite=OFF", "--sync-binlog=0", "--performance-schema=OFF")
		err := initialize(server, append(args, "--initialize-insecure"))
		return launch{program: server, lastSignal: "KILL", args: append(args, "--mysqlx=OFF")}, err
	})
}

func initialize(program string, args []string) error {
	if output, err := exec.Command(program, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", filepath.Base(program), err, output)
	}
	return nil
}

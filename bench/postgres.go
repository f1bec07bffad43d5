package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5/pgxpool"
)

// nobody runs PostgreSQL if we are root, which it refuses.
const nobody = 65534

// findPostgres returns the folder of the server's programs, which Debian keeps off PATH.
func findPostgres() (string, error) {
	if path, err := exec.LookPath("initdb"); err == nil {
		return filepath.Dir(path), nil
	}
	if folders, _ := filepath.Glob("/usr/lib/postgresql/*/bin"); len(folders) > 0 {
		return folders[len(folders)-1], nil
	}
	return "", errors.New("PostgreSQL is not installed")
}

// postgres starts a server with the default settings, so each commit is synced to disk.
// It returns its URL, and a pool with a connection for each caller.
func (t *trial) postgres(ctx context.Context) (url string, _ *pgxpool.Pool, _ error) {
	bin, err := findPostgres()
	if err != nil {
		return "", nil, err
	}
	addr, err := freeAddr()
	if err != nil {
		return "", nil, err
	}
	dir, err := os.MkdirTemp("", "postlude-bench-") // Another user could not enter the trial's folder.
	if err != nil {
		return "", nil, err
	}
	t.atEnd(func() error { return os.RemoveAll(dir) })
	asOwner := []string{"env", "--chdir", dir}
	if os.Geteuid() == 0 {
		id := strconv.Itoa(nobody)
		asOwner, err = append(asOwner, "setpriv", "--reuid", id, "--regid", id, "--clear-groups"), os.Chown(dir, nobody, nobody)
	}
	initdb := slices.Concat(asOwner[1:], []string{bin + "/initdb", "-D", dir, "-U", "postgres", "--auth=trust", "--no-locale", "-E", "UTF8", "--no-sync"})
	if output, failed := exec.CommandContext(ctx, asOwner[0], initdb...).CombinedOutput(); err != nil || failed != nil {
		return "", nil, fmt.Errorf("initdb: %w\n%s", errors.Join(err, failed), output)
	}
	host, port, _ := net.SplitHostPort(addr)
	if _, err := t.start(nil, asOwner[0], append(asOwner[1:], bin+"/postgres", "-D", dir, "-h", host, "-p", port, "-k", "")...); err != nil {
		return "", nil, err
	}
	url = "postgres://postgres@" + addr + "/postgres?sslmode=disable"
	pool, err := pgxpool.New(ctx, url+"&pool_max_conns="+strconv.Itoa(callers+8))
	if err != nil {
		return "", nil, err
	}
	t.atEnd(func() error {
		pool.Close()
		return nil
	})
	return url, pool, await(ctx, func() error { return pool.Ping(ctx) })
}

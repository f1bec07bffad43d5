package testserver

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

const fpmConfig = `[global]
daemonize = no
error_log = fpm.log
[www]
listen = %s
pm = static
pm.max_children = 16
clear_env = no
`

// PHPFPM starts PHP-FPM behind nginx, both ending with the test, and returns the URL at which
// every path runs script. Each of env is NAME=value, and each of settings a line of php.ini.
func PHPFPM(tb testing.TB, script string, env []string, settings ...string) (url string) {
	tb.Helper()
	programs, _ := filepath.Glob("/usr/sbin/php-fpm*") // Debian adds the version to the name.
	program, dir := find(tb, append([]string{"php-fpm"}, programs...)[len(programs)]), tb.TempDir()
	addr := startPHP(tb, program, env, settings, func(addr string) []string {
		file := filepath.Join(dir, "fpm.conf")
		require.NoError(tb, os.WriteFile(file, fmt.Appendf(nil, fpmConfig, addr), 0o600))
		return []string{"--allow-to-run-as-root", "--prefix", dir, "--fpm-config", file}
	})
	return Nginx(tb, fmt.Sprintf(`location / {
		fastcgi_pass %s; fastcgi_param SCRIPT_FILENAME %q; fastcgi_param REMOTE_ADDR $remote_addr;
		fastcgi_param REQUEST_METHOD $request_method; fastcgi_param REQUEST_URI $request_uri; fastcgi_param QUERY_STRING $query_string;
		fastcgi_param CONTENT_TYPE $content_type; fastcgi_param CONTENT_LENGTH $content_length;
	}`, addr, script))
}

// PHPServer is [PHPFPM] for PHP's own server, with one process.
func PHPServer(tb testing.TB, script string, env []string, settings ...string) (url string) {
	tb.Helper()
	return "http://" + startPHP(tb, find(tb, "php"), env, settings, func(addr string) []string { return []string{"-S", addr, script} })
}

func startPHP(tb testing.TB, program string, env, settings []string, args func(addr string) []string) (addr string) {
	tb.Helper()
	dir := tb.TempDir()
	flags := []string{"-d", "session.save_path=" + dir}
	for _, setting := range settings {
		flags = append(flags, "-d", setting)
	}
	require.NoError(tb, retry(func() error {
		port, err := freePort()
		if err != nil {
			return err
		}
		addr = loopback(port)
		server, err := launch{
			program: program, args: append(flags, args(addr)...), dir: dir, lastSignal: "TERM",
			prepare: func(cmd *exec.Cmd) { cmd.Env = append(cmd.Env, env...) },
			ready:   func() error { return dial(addr) },
		}.start()
		if err == nil {
			tb.Cleanup(func() { server.stop("TERM") })
		}
		return err
	}))
	return addr
}

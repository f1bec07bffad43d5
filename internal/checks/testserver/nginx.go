package testserver

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

const nginxConfig = `daemon off;
master_process off;
pid nginx.pid;
events {}
http {
	access_log off;
	client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
	server { listen %s %s; %s }
}
`

// Nginx starts an nginx that ends with the test, with the given directives in
// its one server block. It returns the server's URL.
func Nginx(tb testing.TB, directives string) (url string) {
	tb.Helper()
	return startNginx(tb, "", directives)
}

// NginxHTTP2 is [Nginx] for a server that speaks only HTTP/2, without TLS.
func NginxHTTP2(tb testing.TB, directives string) (url string) {
	tb.Helper()
	return startNginx(tb, "http2", directives)
}

func startNginx(tb testing.TB, listenFlags, directives string) (url string) {
	tb.Helper()
	program, dir := find(tb, "nginx", "/usr/sbin"), tb.TempDir()
	require.NoError(tb, retry(func() error {
		port, err := freePort()
		if err != nil {
			return err
		}
		addr, file := loopback(port), filepath.Join(dir, "nginx.conf")
		if err := os.WriteFile(file, fmt.Appendf(nil, nginxConfig, addr, listenFlags, directives), 0o600); err != nil {
			return err
		}
		server, err := launch{
			program: program, args: []string{"-p", dir, "-c", file, "-e", "stderr"}, dir: dir, lastSignal: "KILL",
			ready: func() error { return dial(addr) },
		}.start()
		if err == nil {
			url = "http://" + addr
			tb.Cleanup(func() { server.stop("KILL") })
		}
		return err
	}))
	return url
}

package e2e

import (
	"context"
	"crypto/x509"
	"encoding/pem"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/runner"
)

// open calls postlude.Open on vars, as one of several machines: its data
// directory is its own. stop shuts the app down before the test's end would.
func open(t *testing.T, vars map[string]string) (app *postlude.App, stop func()) {
	t.Helper()
	for name, value := range vars {
		t.Setenv(name, value)
	}
	t.Setenv("APP_DEFERRED_TASK_DATA_DIR", t.TempDir())
	app, err := postlude.Open(t.Context())
	require.NoError(t, err)
	stop = func() {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		assert.NoError(t, app.Shutdown(ctx))
	}
	t.Cleanup(stop)
	return app, stop
}

// assertSharedBreaker trips a breaker in one app and finds it open in another,
// but not in an app of another namespace.
func assertSharedBreaker(t *testing.T, vars map[string]string) {
	t.Helper()
	vars["APP_CB_SEARCH_THRESHOLD"], vars["APP_CB_SEARCH_COOLDOWN_SECONDS"] = "1", "1h"
	vars["APP_CB_STORE_TIMEOUT_SECONDS"], vars["APP_DEFERRED_TASK_NAMESPACE"] = "30", "shop"
	call := func(result error) error {
		app, stop := open(t, vars)
		defer stop()
		b, err := app.Breakers.Get("search")
		require.NoError(t, err)
		_, err = app.Breakers.Statuses(t.Context())
		require.NoError(t, err)
		return b.Do(t.Context(), func(context.Context) error { return result })
	}
	require.ErrorIs(t, call(assert.AnError), assert.AnError)
	require.ErrorIs(t, call(nil), breaker.ErrOpen)
	vars["APP_DEFERRED_TASK_NAMESPACE"] = "other"
	require.NoError(t, call(nil))
}

func TestOpenWithEachFormOfRedisURL(t *testing.T) {
	for name, url := range map[string]func(*testing.T) string{
		"single": func(t *testing.T) string {
			t.Helper()
			server := testserver.Redis(t)
			require.NoError(t, server.Client().Do(t.Context(), "ACL", "SETUSER", "shop", "on", ">p#ss", "~*", "&*", "+@all").Err())
			return "redis://shop:p%23ss@" + server.Addr + "/3"
		},
		"TLS": redisOverTLS,
		"Sentinel": func(t *testing.T) string {
			t.Helper()
			sentinel := testserver.RedisSentinel(t)
			return "redis+sentinel://127.0.0.1:1," + sentinel.Addrs[0] + "/" + sentinel.MasterName + "/1" // the first is down
		},
		"Cluster": func(t *testing.T) string {
			t.Helper()
			return "redis+cluster://" + strings.Join(testserver.RedisCluster(t), ",")
		},
	} {
		t.Run(name, func(t *testing.T) {
			box, vars := deployment(t)
			vars["APP_DEFERRED_TASK_REDIS_URL"] = url(t)

			vars["APP_DEFERRED_TASK_MODE"] = "queue"
			web, _ := open(t, vars)
			require.NoError(t, web.Track(t.Context(), view("e1"), runner.Durable()))
			vars["APP_DEFERRED_TASK_MODE"] = "inline"
			open(t, vars)
			await(t, "the other app has sent the event", func() bool { return box.Meta.Events.Total() == 1 })

			assertSharedBreaker(t, vars)
		})
	}
}

// redisOverTLS starts a Redis with a self-signed certificate.
func redisOverTLS(t *testing.T) string {
	t.Helper()
	source := httptest.NewTLSServer(http.NotFoundHandler()) // lends its certificate and its port
	source.Close()
	cert := source.TLS.Certificates[0]
	key, err := x509.MarshalPKCS8PrivateKey(cert.PrivateKey)
	require.NoError(t, err)
	file := filepath.Join(t.TempDir(), "redis.pem")
	require.NoError(t, os.WriteFile(file, append(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Certificate[0]}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...), 0o600))

	addr := source.Listener.Addr().String()
	_, port, _ := net.SplitHostPort(addr)
	err = testserver.Redis(t).Client().Do(t.Context(),
		"CONFIG", "SET", "tls-cert-file", file, "tls-key-file", file, "tls-auth-clients", "no", "tls-port", port).Err()
	if redis.HasErrorPrefix(err, "Unknown option") {
		t.Skip("redis-server was built without TLS")
	}
	require.NoError(t, err)
	return "rediss://" + addr + "?skip_verify=true"
}

func TestOpenWithEachSQLStore(t *testing.T) {
	for name, start := range map[string]func(testing.TB) *testserver.Database{"PostgreSQL": testserver.Postgres, "MariaDB": testserver.MariaDB} {
		t.Run(name, func(t *testing.T) {
			db := start(t)
			assertSharedBreaker(t, map[string]string{"APP_CB_STORE_URL": db.URL, "APP_CB_STORE_TABLE": "shop_breakers"})
			var opened int
			require.NoError(t, db.Open().QueryRowContext(t.Context(), "SELECT count(*) FROM shop_breakers WHERE state = 'open'").Scan(&opened))
			assert.Equal(t, 1, opened)
		})
	}
	t.Run("SQLite", func(t *testing.T) {
		assertSharedBreaker(t, map[string]string{"APP_CB_SEARCH_STORE_URL": "sqlite:" + filepath.Join(t.TempDir(), "new folder", "b.db")})
	})
}

func TestOpenSucceedsWhileTheServersAreDown(t *testing.T) {
	box, vars := deployment(t)
	vars["APP_DEFERRED_TASK_REDIS_URL"] = "redis://127.0.0.1:1"
	vars["APP_CB_META_STORE_URL"] = "postgres://shop@127.0.0.1:1/shop"
	vars["APP_CB_MATOMO_STORE_URL"] = "mysql://shop@127.0.0.1:1/shop"
	app, _ := open(t, vars)
	require.NoError(t, app.Track(t.Context(), view("e1"), runner.Durable()))
	await(t, "the event arrives by way of the file", func() bool { return box.Meta.Events.Total() == 1 && box.Matomo.Entries.Total() == 1 })
}

func TestAURLThatTheDriverRefusesStopsTheStart(t *testing.T) {
	for _, url := range []string{"postgres://shop:s3cret@127.0.0.1:1/shop?sslmode=requir", "mysql://shop:s3cret@127.0.0.1:1/shop?timeout=soon"} {
		t.Setenv("APP_DEFERRED_TASK_DATA_DIR", t.TempDir())
		t.Setenv("APP_CB_STORE_URL", url)
		_, err := postlude.Open(t.Context())
		require.ErrorContains(t, err, "driver refuses the URL")
		assert.NotContains(t, err.Error(), "s3cret")
	}
}

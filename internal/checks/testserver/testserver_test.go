package testserver_test

import (
	"context"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

func TestRedisKeepsDataAcrossARestartOnlyIfAsked(t *testing.T) {
	t.Parallel()
	for want, args := range map[int64][]string{0: nil, 1: {"--appendonly", "yes"}} {
		server := testserver.Redis(t, args...)
		require.NoError(t, server.Client().Set(t.Context(), "key", "value", 0).Err())
		server.Stop()
		server.Start()
		kept, err := server.Client().Exists(t.Context(), "key").Result()
		require.NoError(t, err)
		assert.Equal(t, want, kept)
	}
}

func TestProxySlowsCutsAndRestores(t *testing.T) {
	t.Parallel()
	proxy := testserver.Proxy(t, testserver.Redis(t).Addr)
	client := redis.NewClient(&redis.Options{Addr: proxy.Addr, ContextTimeoutEnabled: true})
	defer client.Close()
	require.NoError(t, client.Ping(t.Context()).Err())

	proxy.SetDelay(time.Hour)
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	require.Error(t, client.Ping(ctx).Err())

	proxy.SetDelay(0)
	proxy.Cut()
	require.Error(t, client.Ping(t.Context()).Err())
	proxy.Restore()
	require.NoError(t, client.Ping(t.Context()).Err())
}

func TestNoRequestPassesAProxyThatHasJustBeenCut(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	proxy := testserver.Proxy(t, server.Addr)
	client := redis.NewClient(&redis.Options{Addr: proxy.Addr, MaxRetries: -1})
	defer client.Close()
	for range 500 {
		require.NoError(t, client.Ping(t.Context()).Err())
		proxy.Cut()
		require.Error(t, client.Incr(t.Context(), "passed").Err())
		proxy.Restore()
	}
	assert.Zero(t, server.Client().Exists(t.Context(), "passed").Val())
}

func TestEachDatabaseIsNew(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(testing.TB) *testserver.Database{
		"postgres": testserver.Postgres, "mariadb": testserver.MariaDB,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			first, second := start(t), start(t)
			assert.Equal(t, first.Addr, second.Addr)
			for _, db := range []*testserver.Database{first, second} {
				_, err := db.Open().ExecContext(t.Context(), "CREATE TABLE things (id INT)")
				require.NoError(t, err)
			}
		})
	}
}

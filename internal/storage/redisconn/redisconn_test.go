package redisconn

import (
	"bytes"
	"context"
	"log/slog"
	"net"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func open[T redis.UniversalClient](t *testing.T, url string) T {
	t.Helper()
	client, err := Open(url)
	require.NoError(t, err)
	t.Cleanup(func() { client.Close() })
	require.IsType(t, *new(T), client)
	return client.(T)
}

func TestSingleServer(t *testing.T) {
	o := open[*redis.Client](t, "REDISS://shop:p%23ss@cache.example/2/?dial_timeout=3s").Options()
	assert.Equal(t, []string{"cache.example:6379", "shop", "p#ss", "cache.example"}, []string{o.Addr, o.Username, o.Password, o.TLSConfig.ServerName})
	assert.Equal(t, 2, o.DB)
	assert.Equal(t, 3*time.Second, o.DialTimeout)

	o = open[*redis.Client](t, "unix:///run/example.sock").Options()
	assert.Equal(t, []string{"unix", "/run/example.sock"}, []string{o.Network, o.Addr})
	assert.Equal(t, dialTimeout, o.DialTimeout)
}

func TestSentinelGivesThePasswordToTheMaster(t *testing.T) {
	o := open[*redis.Client](t, "rediss+sentinel://:master-pw@a.example,b.example:26380/shop/3?sentinel_password=other").Options()
	assert.Equal(t, "master-pw", o.Password)
	assert.Equal(t, 3, o.DB)
	assert.True(t, o.ContextTimeoutEnabled)
	assert.Empty(t, o.TLSConfig.ServerName)
}

func TestCluster(t *testing.T) {
	o := open[*redis.ClusterClient](t, "redis+cluster://:pw@a.example, [::1]:7001?addr=c.example:7002").Options()
	assert.Equal(t, []string{"a.example:6379", "[::1]:7001", "c.example:7002"}, o.Addrs)
	assert.Equal(t, "pw", o.Password)
	assert.True(t, o.ContextTimeoutEnabled)
}

func TestErrorsNameTheCauseAndNoPassword(t *testing.T) {
	for url, want := range map[string]string{
		"cache:6379":                                     "must start with redis://",
		"redis":                                          "lacks ://",
		"http://:s3cret@cache":                           "must start with redis://",
		"redis+ring://:s3cret@cache":                     "must start with redis://",
		"redis://:s3cret":                                "check the port",
		"redis://:123#s3cret@cache":                      "percent-encode",
		"redis://:123/s3cret@cache":                      "percent-encode",
		"redis://cache/s3cret":                           "invalid database number",
		"redis://cache?s3cret=1":                         "unexpected option",
		"redis://cache?dial_timeout=s3cret":              "dial_timeout",
		"redis://:s3cret@a,b":                            "lists several hosts",
		"redis+sentinel://:s3cret@a":                     "must name the master",
		"redis+sentinel://:s3cret@a/m?route_randomly=on": "route_randomly",
		"redis+sentinel://:s3cret@a/m?route_randomly=1":  "replicas",
		"redis+cluster://:s3cret@a?read_only=1":          "replicas",
		"redis+cluster://:s3cret@a/1":                    "only database 0",
	} {
		err := Check(url)
		require.ErrorContains(t, err, want, url)
		assert.NotContains(t, err.Error(), "s3cret")
	}
}

func TestACallersDeadlineBoundsASilentServer(t *testing.T) {
	silent, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer silent.Close()
	client := open[*redis.Client](t, "redis://"+silent.Addr().String()+"?read_timeout=1h")

	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	require.Error(t, client.Ping(ctx).Err())
}

func TestGoRedisLogsOnlyAtDebugLevel(t *testing.T) {
	for level, want := range map[slog.Level]bool{slog.LevelInfo: false, slog.LevelDebug: true} {
		var out bytes.Buffer
		debugLog{slog.New(slog.NewTextHandler(&out, &slog.HandlerOptions{Level: level}))}.Printf(t.Context(), "dial %d", 7)
		assert.Equal(t, want, bytes.Contains(out.Bytes(), []byte("dial 7")))
	}
}

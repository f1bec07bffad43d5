package runner_test

import (
	"context"
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/hibiken/asynq"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/breaker/redisstore"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/redisqueue"
)

func TestASlowRedisBehindADefaultClientCostsNoBudget(t *testing.T) {
	t.Parallel()
	proxy := testserver.Proxy(t, testserver.Redis(t).Addr)
	proxy.SetDelay(time.Hour)
	client := redis.NewClient(&redis.Options{Addr: proxy.Addr, ReadTimeout: 2 * time.Minute}) // It ignores contexts.
	t.Cleanup(func() { client.Close() })
	p := start(t, setup{
		Config:  runner.Config{Budget: time.Minute, Queue: redisqueue.New(client, redisqueue.Config{Logger: slog.New(slog.DiscardHandler)})},
		Breaker: breaker.Settings{Store: redisstore.New(client, redisstore.Config{})},
	})
	defer proxy.Cut()
	require.NoError(t, p.breaker().Do(t.Context(), func(context.Context) error { return nil }), "the first call pays the store's timeout")

	for _, item := range items("", 20) {
		p.one(item)
		require.NoError(t, p.Flush(t.Context()))
	}
	assert.Equal(t, items("", 20), p.vendor.taken(), "each was sent within its budget, not queued")
}

func TestBadTasksEndOnceAndTakeLittleOfRedis(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client()
	_, err := asynq.NewClientFromRedisClient(client).Enqueue(asynq.NewTask("no such name", []byte("{}")), asynq.Queue("postlude:shop"))
	require.NoError(t, err)
	p := start(t, setup{
		Config:  runner.Config{Budget: time.Minute, Queue: redisqueue.New(client, redisqueue.Config{})},
		Service: runner.Service[string]{BatchSize: 1000, Timeout: 30 * time.Second},
		Vendor: &vendor{answer: func(_ context.Context, batch []string) error {
			return runner.Each(slices.Repeat([]error{runner.Rejected(errDown)}, len(batch)))
		}},
	})
	for range 50 {
		p.request(items("", 1000))
		require.NoError(t, p.Flush(t.Context()))
	}
	require.Eventually(t, func() bool { return len(client.Keys(t.Context(), "asynq:*:t:*").Val()) == 0 }, time.Minute, 50*time.Millisecond)
	require.NoError(t, p.stop(time.Minute))
	assert.Equal(t, map[string]int64{"rejected": 50_000, "undecodable": 1}, p.status().Dead)

	memory, err := client.MemoryUsage(t.Context(), "postlude:{postlude:shop}:dead").Result()
	require.NoError(t, err)
	assert.Less(t, memory, int64(50_000*512))
}

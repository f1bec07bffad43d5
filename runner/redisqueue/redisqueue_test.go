package redisqueue_test

import (
	"bytes"
	"context"
	"log/slog"
	"net/url"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hibiken/asynq"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/queuetest"
	"github.com/postlude-dev/postlude/runner/redisqueue"
)

func open(client redis.UniversalClient, cfg redisqueue.Config) backend.Queue {
	return redisqueue.New(client, cfg).(backend.Queue)
}

func TestContract(t *testing.T) {
	t.Parallel()
	for name, connect := range map[string]func(*testing.T) redis.UniversalClient{
		"single": func(t *testing.T) redis.UniversalClient { t.Helper(); return testserver.Redis(t).Client() },
		"cluster": func(t *testing.T) redis.UniversalClient {
			t.Helper()
			client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: testserver.RedisCluster(t)})
			t.Cleanup(func() { client.Close() })
			return client
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			client := connect(t)
			queuetest.Run(t, func(namespace string, maxBytes int64) backend.Queue {
				return open(client, redisqueue.Config{Namespace: namespace, MaxBytes: maxBytes})
			})
		})
	}
}

func TestDeadLettersAreBounded(t *testing.T) {
	t.Parallel()
	queuetest.LettersAreBounded(t, open(testserver.Redis(t).Client(), redisqueue.Config{}))
}

func TestADeltaSentAgainCountsOnce(t *testing.T) {
	t.Parallel()
	q := open(testserver.Redis(t).Client(), redisqueue.Config{})
	for range 2 {
		require.NoError(t, q.Add(t.Context(), backend.Delta{Service: queuetest.Service, Writer: "w", Seq: 1, Counts: map[string]int64{"accepted": 5}}))
	}
	assert.Equal(t, int64(5), queuetest.Account(t, q).Counts["accepted"])
}

func TestAsynqNeitherTimesOutNorArchivesABundle(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client()
	q := open(client, redisqueue.Config{Namespace: "shop"})
	queuetest.Put(t, q, queuetest.Bundle(1))
	inspector := asynq.NewInspectorFromRedisClient(client)
	name := "shop:postlude:" + url.QueryEscape(queuetest.Service)
	tasks, err := inspector.ListPendingTasks(name)
	require.NoError(t, err)
	require.Len(t, tasks, 1)
	assert.Greater(t, tasks[0].Timeout, 365*24*time.Hour)
	assert.Greater(t, tasks[0].MaxRetry, 1_000_000)
}

func TestALostLeaseEndsTheHandler(t *testing.T) {
	t.Parallel()
	proxy := testserver.Proxy(t, testserver.Redis(t).Addr)
	client := redis.NewClient(&redis.Options{Addr: proxy.Addr, MaxRetries: -1, ContextTimeoutEnabled: true})
	t.Cleanup(func() { client.Close() })
	q := open(client, redisqueue.Config{})
	queuetest.Put(t, q, queuetest.Bundle(1))
	offers, _ := queuetest.Consume(t, q, queuetest.Wide)
	o := queuetest.Next(t, offers)

	proxy.Cut()
	defer proxy.Restore()
	require.Eventually(t, func() bool { return o.Context.Err() != nil }, 2*time.Minute, 50*time.Millisecond, "asynq's lease is 30 s")
	require.ErrorIs(t, context.Cause(o.Context), backend.ErrTakenBack)
}

func TestTheCountIsCorrectedWhenABundleIsDeletedByHand(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client()
	q := open(client, redisqueue.Config{})
	queuetest.Put(t, q, queuetest.Bundle(1), queuetest.Bundle(2))
	_, err := asynq.NewInspectorFromRedisClient(client).DeleteAllPendingTasks("postlude:" + url.QueryEscape(queuetest.Service))
	require.NoError(t, err)
	assert.Equal(t, backend.Account{Counts: map[string]int64{}}, queuetest.Account(t, q))
}

func TestAConsumerRestsWhileRedisRefusesAndThenGoesOn(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client()
	q := open(client, redisqueue.Config{})
	queuetest.Put(t, q, queuetest.Bundle(1))
	require.NoError(t, client.ConfigSet(t.Context(), "min-replicas-to-write", "1").Err())
	require.Error(t, q.Check(t.Context()))

	began := time.Now()
	offers, _ := queuetest.Consume(t, q, queuetest.Wide)
	time.Sleep(time.Second)
	stats, err := client.InfoMap(t.Context(), "stats").Result()
	require.NoError(t, err)
	commands, err := strconv.ParseFloat(stats["Stats"]["total_commands_processed"], 64)
	require.NoError(t, err)
	assert.Less(t, commands, 200*time.Since(began).Seconds())

	require.NoError(t, client.ConfigSet(t.Context(), "min-replicas-to-write", "0").Err())
	assert.Equal(t, byte(1), queuetest.Next(t, offers).Data[0])
}

// awaitRenewal waits for the heartbeat that extends the lease of the one bundle held.
func awaitRenewal(t *testing.T, client *redis.Client) {
	t.Helper()
	leases := client.Keys(t.Context(), "asynq:*:lease").Val()
	require.Len(t, leases, 1)
	end := func() float64 { return client.ZRangeWithScores(t.Context(), leases[0], 0, 0).Val()[0].Score }
	first := end()
	require.Eventually(t, func() bool { return end() > first }, queuetest.Patience, 50*time.Millisecond)
}

func TestARedisThatIsOutOfMemoryStillDrains(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client()
	q := open(client, redisqueue.Config{})
	scheduled := queuetest.Bundle(2)
	scheduled.Due = time.Now().Add(2 * time.Second)
	queuetest.Put(t, q, queuetest.Bundle(1), scheduled)
	require.NoError(t, client.ConfigSet(t.Context(), "maxmemory", "1").Err())
	require.Error(t, q.Check(t.Context()))

	offers, _ := queuetest.Consume(t, q, backend.Window{Bundles: 1, Bytes: 1 << 20})
	first := queuetest.Next(t, offers)
	awaitRenewal(t, client)
	first.Answer <- nil
	queuetest.Next(t, offers).Answer <- nil
	queuetest.AwaitTasks(t, q, 0)
}

func TestAHeldBundleIsNotCopiedIntoTheHeartbeat(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client()
	q := open(client, redisqueue.Config{})
	queuetest.Put(t, q, queuetest.Bundle(1))
	offers, _ := queuetest.Consume(t, q, queuetest.Wide)
	queuetest.Next(t, offers)
	awaitRenewal(t, client)
	assert.Len(t, client.Keys(t.Context(), "asynq:servers:*").Val(), 1)
	assert.Empty(t, client.Keys(t.Context(), "asynq:workers:*").Val())
}

func TestAnAcknowledgementOutlastsAShortOutage(t *testing.T) {
	t.Parallel()
	for name, stops := range map[string]bool{"running on": false, "stopping at once": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := testserver.Redis(t)
			proxy, direct := testserver.Proxy(t, server.Addr), server.Client()
			client := redis.NewClient(&redis.Options{Addr: proxy.Addr, MaxRetries: -1, ContextTimeoutEnabled: true})
			t.Cleanup(func() { client.Close() })
			q := open(client, redisqueue.Config{})
			queuetest.Put(t, q, queuetest.Bundle(1))
			offers, stop := queuetest.Consume(t, q, queuetest.Wide)
			offer := queuetest.Next(t, offers)

			proxy.Cut()
			offer.Answer <- nil
			time.Sleep(time.Second)
			proxy.Restore()
			if stops {
				require.Eventually(t, func() bool { return q.Check(t.Context()) == nil }, queuetest.Patience, 10*time.Millisecond)
				stop()
			}
			require.Eventually(t, func() bool { return len(direct.Keys(t.Context(), "asynq:*:t:*").Val()) == 0 }, queuetest.Patience, 50*time.Millisecond)
		})
	}
}

// With a subscription, asynq would end the process here.
func TestTheClientMayBeClosedUnderAConsumer(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	client := redis.NewClient(&redis.Options{Addr: server.Addr})
	q := open(client, redisqueue.Config{})
	queuetest.Put(t, q, queuetest.Bundle(1))
	offers, stop := queuetest.Consume(t, q, queuetest.Wide)
	queuetest.Next(t, offers).Answer <- nil
	queuetest.AwaitTasks(t, q, 0)
	assert.Empty(t, server.Client().PubSubChannels(t.Context(), "asynq*").Val())
	require.NoError(t, client.Close())
	stop()
}

func TestARedisThatEvictsDrawsOneWarning(t *testing.T) {
	t.Parallel()
	for policy, warnings := range map[string]int{"allkeys-lru": 1, "noeviction": 0} {
		var log bytes.Buffer
		server := testserver.Redis(t, "--maxmemory", "100mb", "--maxmemory-policy", policy)
		q := open(server.Client(), redisqueue.Config{Logger: slog.New(slog.NewTextHandler(&log, nil))})
		other := queuetest.Bundle(2)
		other.Service = "other"
		queuetest.Put(t, q, queuetest.Bundle(1), other)
		assert.Equal(t, warnings, strings.Count(log.String(), "evicts keys"), policy)
	}
}

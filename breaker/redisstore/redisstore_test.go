package redisstore_test

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/breaker/redisstore"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

const (
	waitTimeout = time.Minute
	tick        = 5 * time.Millisecond
)

var errDown = errors.New("down")

func TestMain(m *testing.M) {
	logging.Disable()
	goleak.VerifyTestMain(m)
}

// join returns a new registry and its breaker "api". Unless config says
// otherwise, no slowness of the machine makes it give up on the store.
func join(tb testing.TB, client redis.UniversalClient, config breaker.Config) (*breaker.Registry, *breaker.Breaker) {
	tb.Helper()
	if config.Store == nil {
		config.Store = redisstore.New(client, redisstore.Config{})
	}
	if config.StoreTimeout == 0 {
		config.StoreTimeout = waitTimeout
	}
	config.Logger = slog.New(slog.DiscardHandler)
	r, err := breaker.NewRegistry(config)
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, r.Close()) })
	b, err := r.Get("api")
	require.NoError(tb, err)
	return r, b
}

func with(s breaker.Settings) breaker.Config {
	return breaker.Config{Settings: func(string) (breaker.Settings, error) { return s, nil }}
}

func succeed(context.Context) error { return nil }

func trip(t *testing.T, b *breaker.Breaker) {
	t.Helper()
	for range 3 {
		require.ErrorIs(t, b.Do(t.Context(), func(context.Context) error { return errDown }), errDown)
	}
	require.NotEqual(t, breaker.Closed, b.Status().State)
}

func reaches(t *testing.T, want breaker.State, b *breaker.Breaker) {
	t.Helper()
	require.Eventually(t, func() bool { return b.Status().State == want }, waitTimeout, tick)
}

func TestStateIsAReadableKeyThatExpiresAndWhoseDeletionResets(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client()
	_, b := join(t, client, breaker.Config{})
	trip(t, b)

	var state struct {
		Failures               int
		LastFailure, OpenUntil time.Time
		Cooldown               float64
	}
	require.NoError(t, json.Unmarshal([]byte(client.Get(t.Context(), "cb_api").Val()), &state))
	assert.Equal(t, 3, state.Failures)
	assert.InDelta(t, 30, state.Cooldown, 0)
	assert.Equal(t, 30*time.Second, state.OpenUntil.Sub(state.LastFailure))
	assert.InDelta(t, 585, client.TTL(t.Context(), "cb_api").Val().Seconds(), 15)

	require.NoError(t, client.Del(t.Context(), "cb_api").Err())
	reaches(t, breaker.Closed, b)
}

func TestTheProbeKeyShowsTheLeaseAndCollidesWithNoName(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client()
	r, b := join(t, client, with(breaker.Settings{Cooldown: time.Millisecond, ProbeTTL: time.Hour}))
	namesake, err := r.Get("api_probe")
	require.NoError(t, err)
	require.NoError(t, namesake.ForceOpen(t.Context(), "ann", ""))
	trip(t, b)

	var probe breaker.Permit
	require.Eventually(t, func() bool {
		probe, err = b.Allow(t.Context())
		return err == nil
	}, waitTimeout, tick)
	assert.InDelta(t, 3600, client.TTL(t.Context(), "cb_api_probe").Val().Seconds(), 60)
	probe.Done(nil)
	assert.Zero(t, client.Exists(t.Context(), "cb_api_probe").Val())

	statuses, err := r.Statuses(t.Context())
	require.NoError(t, err)
	assert.True(t, statuses["api_probe"].Forced)
}

func TestANamespacePrefixesEveryKey(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client()
	_, b := join(t, client, breaker.Config{Store: redisstore.New(client, redisstore.Config{Namespace: "shop"})})
	require.NoError(t, b.ForceOpen(t.Context(), "ann", ""))
	assert.ElementsMatch(t, []string{"shop:cb_api", "shop:cb:names", "shop:cb:history"}, client.Keys(t.Context(), "*").Val())
}

// counter counts the commands that a client sends.
type counter struct{ commands, polls atomic.Int64 }

func (c *counter) DialHook(next redis.DialHook) redis.DialHook { return next }

func (c *counter) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		c.commands.Add(1)
		return next(ctx, cmd)
	}
}

func (c *counter) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		if len(cmds) == 2 && cmds[0].Name() == "get" && cmds[1].Name() == "time" {
			c.polls.Add(1)
		} else {
			c.commands.Add(int64(len(cmds)))
		}
		return next(ctx, cmds)
	}
}

func TestAHundredThousandSuccessesCauseNoCommandBeyondThePoll(t *testing.T) {
	t.Parallel()
	var count counter
	client := testserver.Redis(t).Client()
	client.AddHook(&count)
	_, b := join(t, client, breaker.Config{})
	require.Eventually(t, func() bool { return count.polls.Load() >= 3 }, waitTimeout, tick, "connections are made")

	count.commands.Store(0)
	count.polls.Store(0)
	start := time.Now()
	for range 100_000 {
		require.NoError(t, b.Do(t.Context(), succeed))
	}
	assert.Zero(t, count.commands.Load())
	assert.LessOrEqual(t, count.polls.Load(), 2+int64(time.Since(start)/time.Second))
}

func TestClocksTenMinutesOffBothSeeTheCooldown(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	skewed := func(d time.Duration) (*breaker.Breaker, func() time.Time) {
		now := func() time.Time { return time.Now().Add(d).Round(0) }
		_, b := join(t, server.Client(), breaker.Config{Now: now})
		return b, now
	}
	ahead, aheadNow := skewed(10 * time.Minute)
	behind, behindNow := skewed(-10 * time.Minute)
	trip(t, ahead)
	reaches(t, breaker.Open, behind)

	for b, now := range map[*breaker.Breaker]func() time.Time{ahead: aheadNow, behind: behindNow} {
		var open *breaker.OpenError
		require.ErrorAs(t, b.Do(t.Context(), succeed), &open)
		assert.InDelta(t, 30, open.RetryAt.Sub(now()).Seconds(), 15)
		assert.InDelta(t, 30, b.Status().OpensFor.Seconds(), 15)
	}
}

func TestABreakerTripsWhileRedisIsDownAndSharesAgainWhenItIsBackEmpty(t *testing.T) {
	t.Parallel()
	for name, downAtBoot := range map[string]bool{"down at boot": true, "stopped later": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := testserver.Redis(t)
			if downAtBoot {
				server.Stop()
			}
			config := with(breaker.Settings{Cooldown: time.Hour})
			r, b := join(t, server.Client(), config)
			reaches(t, breaker.Closed, b)
			server.Stop()
			trip(t, b)
			assert.True(t, r.Degraded())
			require.Error(t, b.Reset(t.Context(), "ann", ""))

			server.Start()
			require.Eventually(t, func() bool { return !r.Degraded() }, waitTimeout, tick)
			_, other := join(t, server.Client(), config)
			reaches(t, breaker.Open, other)
			require.NoError(t, other.Reset(t.Context(), "ann", ""))
			reaches(t, breaker.Closed, b)
		})
	}
}

func TestADefaultClientOnASlowRedisHoldsUpNoCall(t *testing.T) {
	t.Parallel()
	proxy := testserver.Proxy(t, testserver.Redis(t).Addr)
	client := redis.NewClient(&redis.Options{Addr: proxy.Addr}) // it ignores deadlines
	t.Cleanup(func() { client.Close() })
	r, b := join(t, client, breaker.Config{StoreTimeout: 250 * time.Millisecond})
	reaches(t, breaker.Closed, b)

	proxy.SetDelay(3 * time.Second)
	defer proxy.Cut()
	// Three failures that each waited for Redis would take 9 s.
	start := time.Now()
	trip(t, b)
	assert.Less(t, time.Since(start), 3*time.Second)
	assert.True(t, r.Degraded())
}

func TestSharingGoesOnThroughASentinelFailover(t *testing.T) {
	t.Parallel()
	sentinel := testserver.RedisSentinel(t)
	member := func() (*breaker.Registry, *breaker.Breaker) {
		client := redis.NewFailoverClient(&redis.FailoverOptions{
			MasterName: sentinel.MasterName, SentinelAddrs: sentinel.Addrs, ContextTimeoutEnabled: true,
		})
		t.Cleanup(func() { client.Close() })
		return join(t, client, with(breaker.Settings{Cooldown: time.Hour}))
	}
	ra, a := member()
	rb, b := member()
	trip(t, a)
	reaches(t, breaker.Open, b)

	sentinel.Failover()
	assert.Equal(t, breaker.Open, b.Status().State)
	require.Eventually(t, func() bool { return b.Reset(t.Context(), "ann", "") == nil }, waitTimeout, tick)
	reaches(t, breaker.Closed, a)
	require.Eventually(t, func() bool { return !ra.Degraded() && !rb.Degraded() }, waitTimeout, tick)
	trip(t, b)
	reaches(t, breaker.Open, a)
}

func BenchmarkSuccess(b *testing.B) {
	_, guard := join(b, testserver.Redis(b).Client(), breaker.Config{})
	ctx := b.Context()
	b.Run("serial", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			_ = guard.Do(ctx, succeed)
		}
	})
	b.Run("parallel", func(b *testing.B) {
		b.RunParallel(func(pb *testing.PB) {
			for pb.Next() {
				_ = guard.Do(ctx, succeed)
			}
		})
	})
}

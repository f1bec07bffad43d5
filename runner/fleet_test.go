package runner_test

import (
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/redisqueue"
)

// problem returns the message and the fix of a problem, or "" if it is not present.
func (p *process) problem(code string) string {
	p.t.Helper()
	s, err := p.Status(p.t.Context())
	require.NoError(p.t, err)
	for _, found := range s.Problems {
		if found.Code == code {
			return found.Message + " " + found.Fix
		}
	}
	return ""
}

func TestAWorkerThatCannotReachTheServiceGivesItsTasksBack(t *testing.T) {
	onBothStores(t, func(t *testing.T, open func() runner.Queue) {
		cutOff := start(t, setup{Config: runner.Config{Queue: open()}, Vendor: &vendor{answer: always(errDown)}, Breaker: breaker.Settings{Cooldown: time.Hour}})
		for batch := range slices.Chunk(items("", 400), 40) {
			cutOff.request(batch, runner.Durable())
		}
		await(t, "its breaker opens", func() bool { return cutOff.breaker().Status().State == breaker.Open })
		healthy := start(t, setup{Config: runner.Config{Queue: open()}})
		await(t, "all arrive", func() bool { return len(healthy.vendor.taken()) >= 400 })
		sameItems(t, items("", 400), healthy.vendor.taken())
	})
}

func TestWithASharedBreakerTheWorkerThatCanReachTheServiceMakesTheProbe(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue, shared := newDisk(), breaker.Settings{Store: breaker.NewMemoryStore()}
		cutOff := start(t, setup{Config: runner.Config{Queue: queue}, Vendor: &vendor{answer: always(errDown)}, Breaker: shared})
		healthy := start(t, setup{Config: runner.Config{Queue: queue}, Breaker: shared})
		cutOff.request(items("", 400))
		pass(40 * time.Second)
		sameItems(t, items("", 400), healthy.vendor.taken())
	})
}

func TestTwoAccountsOnOneStoreNeverSendEachOthersTasks(t *testing.T) {
	onBothStores(t, func(t *testing.T, open func() runner.Queue) {
		shop := func(account string, mode runner.Mode) *process {
			return start(t, setup{Config: runner.Config{Queue: open(), Mode: mode}, Service: runner.Service[string]{Account: account}})
		}
		a := shop("pixel A", runner.ModeInline)
		a.one("a", runner.Durable(), runner.Unique("order-1", time.Hour))
		b, web := shop("pixel B", runner.ModeInline), shop("", runner.ModeQueue)
		b.one("b", runner.Durable(), runner.Unique("order-1", time.Hour))
		a.request(items("a", 50), runner.Durable())
		b.request(items("b", 50), runner.Durable())
		web.one("web", runner.Durable())
		await(t, "all arrive", func() bool { return len(a.vendor.taken())+len(b.vendor.taken()) == 103 })
		sameItems(t, append(items("a", 50), "a", "web"), a.vendor.taken())
		sameItems(t, append(items("b", 50), "b"), b.vendor.taken())
		assert.Contains(t, b.logs.String(), "APP_DEFERRED_TASK_NAMESPACE")
		await(t, "the first shop is told too", func() bool { return a.problem("shared_queue") != "" })
	})
}

func TestAShopCanChangeItsAccount(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		open := func(account, replaces string) *process {
			settings := func(string) (runner.Settings, error) { return runner.Settings{ReplacesAccount: replaces}, nil }
			p := start(t, setup{Config: runner.Config{Queue: queue, Settings: settings}, Service: runner.Service[string]{Account: account}})
			pass(time.Second)
			return p
		}
		require.NoError(t, open("first", "").stop(time.Minute))
		second := open("second", "")
		assert.Empty(t, second.problem("shared_queue"), "an empty queue passes to the next account")
		second.trip()
		second.one("backlog")
		require.NoError(t, second.stop(time.Minute))

		third := open("third", "")
		assert.Contains(t, third.problem("shared_queue"), "APP_SHOP_REPLACES_ACCOUNT")
		third.trip()
		third.one("meanwhile")
		require.NoError(t, third.stop(time.Minute))
		third = open("third", "second")
		pass(time.Minute)
		assert.ElementsMatch(t, []string{"backlog", "meanwhile"}, third.vendor.taken())
		assert.Empty(t, third.problem("shared_queue"))
	})
}

func TestTheTasksOfAServiceThatIsOffAreShownAgeAndCanBePurged(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		web := start(t, setup{Config: runner.Config{Queue: queue, Mode: runner.ModeQueue}, Service: runner.Service[string]{Ordered: true}})
		off := func(string) (runner.Settings, error) { return runner.Settings{Disabled: true, MaxAge: time.Hour}, nil }
		worker := start(t, setup{Config: runner.Config{Queue: queue, Settings: off}})
		web.request(items("old", 3))
		pass(10 * time.Second)
		assert.Contains(t, worker.problem("no_sender"), "3 tasks wait")
		pass(time.Hour + 2*time.Minute)
		assert.Equal(t, map[string]int64{"max_age": 3}, worker.status().Dead)
		assert.Empty(t, worker.problem("no_sender"))

		web.request(items("new", 2))
		pass(2 * time.Second)
		n, err := worker.PurgeQueue(t.Context(), "shop")
		require.NoError(t, err)
		assert.Equal(t, 2, n)
		assert.Equal(t, runner.Counts{Accepted: 5, Dead: 3, Dropped: 2}, worker.status().Tasks)
	})
}

func TestRefusedCredentialsAndSkippedEventsAreProblemsUntilTheyPass(t *testing.T) {
	bubble(t, func(t *testing.T) {
		queue := newDisk()
		p := start(t, setup{Config: runner.Config{Queue: queue}, Service: runner.Service[string]{Credentials: "SHOP_TOKEN"}})
		web := start(t, setup{Config: runner.Config{Queue: queue, Mode: runner.ModeQueue}})
		p.vendor.set(always(runner.Unauthorized(errDown)))
		p.one("a")
		for range 100 {
			p.lane.Skip("no_consent")
		}
		pass(5 * time.Second)
		assert.Regexp(t, `refuses SHOP_TOKEN, as seen by .*pid .* begin to expire at 2000-01-04`, web.problem("credentials"))
		assert.Empty(t, web.problem("skipped"))
		for range 10 {
			p.lane.Skip("no_url")
		}
		pass(5 * time.Second)
		assert.Contains(t, web.problem("skipped"), "no_url")
		p.vendor.set(nil)
		pass(2 * time.Minute)
		assert.Empty(t, web.problem("credentials")+web.problem("skipped"))
	})
}

func TestFlushFailsWhileTasksWaitOnlyInMemory(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	p := start(t, setup{Config: runner.Config{Queue: redisqueue.New(server.Client(), redisqueue.Config{}), Mode: runner.ModeQueue}})
	server.Kill()
	p.one("a")
	require.ErrorIs(t, p.Flush(t.Context()), runner.ErrUnavailable)
	server.Start()
	await(t, "the task reaches Redis", func() bool { return p.Flush(t.Context()) == nil })
}

func TestARefusedTaskSupersedesNothing(t *testing.T) {
	t.Parallel()
	proxy := testserver.Proxy(t, testserver.Redis(t).Addr)
	p := start(t, setup{Config: runner.Config{Queue: redisVia(t, proxy)}})
	require.NoError(t, p.breaker().ForceOpen(t.Context(), "test", ""))
	p.one("cart1", runner.Key("c"), runner.Durable())
	proxy.Cut()
	require.ErrorIs(t, p.lane.Defer(t.Context(), "cart2", runner.Key("c"), runner.Durable()), runner.ErrUnavailable)
	proxy.Restore()
	await(t, "Redis is back", func() bool { return p.Ready() == nil })
	require.NoError(t, p.breaker().Release(t.Context(), "test", ""))
	await(t, "the first cart arrives", func() bool { return slices.Equal(p.vendor.taken(), []string{"cart1"}) })
}

func TestKeyVersionsLiveOnlyWhileATaskCouldNeedThem(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t, "--maxmemory", "4mb").Client()
	p := start(t, setup{
		Config:  runner.Config{Queue: redisqueue.New(client, redisqueue.Config{}), Spill: openFile(t, filepath.Join(t.TempDir(), "q.db")), Budget: 2 * time.Second},
		Service: runner.Service[string]{BatchSize: 100},
	})
	p.one("reminder", runner.Key("waits"), runner.After(time.Hour))
	for batch := range slices.Chunk(items("", 13_000), 1000) {
		for _, item := range batch {
			p.one(item, runner.Key(item), runner.Supersedes("cart"+item))
		}
		require.NoError(t, p.Flush(t.Context()))
	}
	await(t, "all arrive", func() bool { return len(p.vendor.taken()) >= 13_000 })
	await(t, "one version is left", func() bool { return len(client.Keys(t.Context(), "*:mark:*").Val()) == 1 })
}

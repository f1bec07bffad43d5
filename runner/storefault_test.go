package runner_test

import (
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/breaker/redisstore"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/redisqueue"
)

func redisVia(t *testing.T, proxy *testserver.TCPProxy) runner.Queue {
	t.Helper()
	client := redis.NewClient(&redis.Options{Addr: proxy.Addr, ContextTimeoutEnabled: true})
	t.Cleanup(func() { client.Close() })
	return redisqueue.New(client, redisqueue.Config{})
}

func TestABacklogEvictsNoneOfTheShopsKeys(t *testing.T) {
	t.Parallel()
	for _, policy := range []string{"volatile-lru", "allkeys-lru", "noeviction"} {
		t.Run(policy, func(t *testing.T) {
			t.Parallel()
			client := testserver.Redis(t, "--maxmemory", "16mb", "--maxmemory-policy", policy).Client()
			pipe := client.Pipeline()
			for _, key := range items("session:", 3000) {
				pipe.Set(t.Context(), key, strings.Repeat("s", 1000), time.Hour)
			}
			_, err := pipe.Exec(t.Context())
			require.NoError(t, err)
			spill := openFile(t, filepath.Join(t.TempDir(), "q.db"))
			p := start(t, setup{Config: runner.Config{Queue: redisqueue.New(client, redisqueue.Config{}), Spill: spill, Mode: runner.ModeQueue}})
			for big := noise(100 << 10); p.problem("queue_full") == "" || account(t, spill.(backend.Queue)).Tasks < 20; {
				p.one(big, runner.Durable())
			}
			assert.Len(t, client.Keys(t.Context(), "session:*").Val(), 3000)
			require.NoError(t, client.Set(t.Context(), "session:new", strings.Repeat("s", 1000), time.Hour).Err())
			assert.Equal(t, 1, p.logs.count("msg=\"problem that needs action\" code=queue_full"))
		})
	}
}

// documentedACL returns the rules that docs/storage.md gives the Redis user.
func documentedACL(t *testing.T) []string {
	t.Helper()
	page, err := os.ReadFile("../docs/storage.md")
	require.NoError(t, err)
	command := regexp.MustCompile(`(?m)^ACL SETUSER .*`).Find(page)
	require.NotNil(t, command)
	return strings.Fields(string(command))
}

func TestAConsumerThatCannotReadSaysWhy(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t)
	admin := server.Client()
	do := func(words ...string) {
		args := make([]any, len(words))
		for i, word := range words {
			args[i] = word
		}
		require.NoError(t, admin.Do(t.Context(), args...).Err())
	}
	do(documentedACL(t)...)
	client := redis.NewClient(&redis.Options{Addr: server.Addr, Username: "postlude", Password: "PASSWORD", ContextTimeoutEnabled: true})
	t.Cleanup(func() { client.Close() })
	p := start(t, setup{
		Config:  runner.Config{Queue: redisqueue.New(client, redisqueue.Config{})},
		Breaker: breaker.Settings{Store: redisstore.New(client, redisstore.Config{})}, Service: runner.Service[string]{Account: "a"},
	})
	for cause, commands := range map[string][2]string{
		"refuses to hand out": {"ACL SETUSER postlude -rpoplpush", "ACL SETUSER postlude +rpoplpush"},
		"is paused":           {"SET asynq:{postlude:shop}:paused 1", "DEL asynq:{postlude:shop}:paused"},
	} {
		do(strings.Fields(commands[0])...)
		p.one(cause, runner.Durable(), runner.Key("k"), runner.Unique(cause, time.Hour), runner.ID("id"))
		await(t, cause, func() bool { return strings.Contains(p.problem("cannot_read"), cause) })
		do(strings.Fields(commands[1])...)
		await(t, "the task arrives", func() bool { return slices.Contains(p.vendor.taken(), cause) })
		await(t, "the problem clears", func() bool { return p.problem("cannot_read") == "" })
	}
	require.NoError(t, p.breaker().ForceOpen(t.Context(), "test", ""))
	require.NoError(t, p.stop(time.Minute))
	for _, refused := range admin.ACLLog(t.Context(), 100).Val() {
		assert.Equal(t, "rpoplpush", refused.Object, "the documented ACL allows all else")
	}
}

func TestAShutdownSavesTasksInTheFileWhileTheQueueHangs(t *testing.T) {
	for name, limit := range map[string]time.Duration{"2 s": 2 * time.Second, "no time": 0} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				spill := newDisk()
				p := start(t, setup{Config: runner.Config{Queue: hanging{newDisk()}, Spill: spill}, Vendor: &vendor{answer: hang}})
				p.request(items("", 20))
				require.NoError(t, p.stop(limit))
				assert.Equal(t, int64(20), account(t, spill).Tasks)
			})
		})
	}
}

// hanging never answers a write.
type hanging struct{ *disk }

func (hanging) Put(ctx context.Context, bundles []*backend.Bundle) ([]*backend.Bundle, error) {
	<-ctx.Done()
	return bundles, ctx.Err()
}

func (hanging) Add(ctx context.Context, _ backend.Delta) error {
	<-ctx.Done()
	return ctx.Err()
}

func (hanging) Announce(ctx context.Context, _ string, _ []byte, _ time.Duration) (map[string][]byte, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func TestADurableTaskTurnsToTheFileWithinASecond(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := start(t, setup{Config: runner.Config{Queue: hanging{newDisk()}, Spill: newDisk(), Mode: runner.ModeQueue}})
		for _, item := range items("", 10) {
			begun := time.Now()
			p.one(item, runner.Durable())
			assert.Less(t, time.Since(begun), 1100*time.Millisecond)
			pass(700 * time.Millisecond)
		}
	})
}

func TestBundlesThatRedisLosesAreCountedAsDropped(t *testing.T) {
	t.Parallel()
	client := testserver.Redis(t).Client()
	p := start(t, setup{Config: runner.Config{Queue: redisqueue.New(client, redisqueue.Config{}), Mode: runner.ModeQueue}})
	p.request(items("", 10), runner.Durable())
	const pending = "asynq:{postlude:shop}:pending"
	for _, id := range client.LRange(t.Context(), pending, 0, 5).Val() {
		require.NoError(t, client.Del(t.Context(), "asynq:{postlude:shop}:t:"+id).Err())
	}
	await(t, "the loss is counted", func() bool { return p.status().Tasks == runner.Counts{Accepted: 10, Queued: 4, Dropped: 6} })
	assert.Equal(t, map[string]int64{"lost": 6}, p.status().Dropped)
	assert.NotEmpty(t, p.problem("tasks_lost"))
	assert.Equal(t, int64(4), client.LLen(t.Context(), pending).Val())

	require.NoError(t, client.Del(t.Context(), pending).Err())
	worker := start(t, setup{Config: runner.Config{Queue: redisqueue.New(client, redisqueue.Config{})}})
	await(t, "bundles whose list was lost still arrive", func() bool { return len(worker.vendor.taken()) == 4 })
}

func TestAFileThatCannotBeOpenedAtTheStartIsTriedAgain(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "data")
	first := openFile(t, filepath.Join(dir, "q.db"))
	web := start(t, setup{Config: runner.Config{Queue: first, Mode: runner.ModeQueue}})
	web.request(items("", 100))
	require.NoError(t, errors.Join(web.stop(time.Minute), first.Close(), os.Rename(dir, dir+".kept"), os.WriteFile(dir, nil, 0o600)))

	p := start(t, setup{Config: runner.Config{Queue: openFile(t, filepath.Join(dir, "q.db"))}})
	behind := start(t, setup{Config: runner.Config{Queue: newDisk(), Spill: openFile(t, filepath.Join(dir, "other.db"))}})
	for _, p := range []*process{p, behind} {
		require.ErrorIs(t, p.Ready(), runner.ErrUnavailable)
		assert.Contains(t, p.problem("queue_unavailable"), dir)
	}
	require.NoError(t, errors.Join(os.Symlink(dir+".kept", dir+".new"), os.Rename(dir+".new", dir)))
	await(t, "the backlog arrives", func() bool { return len(p.vendor.taken()) == 100 && p.Ready() == nil && behind.Ready() == nil })
	p.one("durable", runner.Durable())
}

func TestDeletedTasksLeaveNoTraceInTheFile(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	p := start(t, setup{Config: runner.Config{Queue: openFile(t, filepath.Join(dir, "q.db"))}})
	files := func() (all []byte) {
		names, _ := filepath.Glob(filepath.Join(dir, "q.db*"))
		for _, name := range names {
			// Closing a descriptor of the file in this process would drop SQLite's locks.
			data, _ := exec.Command("cat", name).Output()
			all = append(all, data...)
		}
		return all
	}
	require.NoError(t, p.breaker().ForceOpen(t.Context(), "test", ""))
	p.request(items("ana@mail.example", 50), runner.Durable())
	p.request(items(noise(200<<10), 20), runner.Durable())
	require.Contains(t, string(files()), "ana@mail.example")
	require.NoError(t, p.breaker().Release(t.Context(), "test", ""))
	await(t, "the data and its space are gone", func() bool {
		all := files()
		return !bytes.Contains(all, []byte("ana@mail.example")) && len(all) < 500<<10
	})
}

func TestTasksSurviveTheDeletionOfTheDataDirectory(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "data")
	p := start(t, setup{Config: runner.Config{Queue: openFile(t, filepath.Join(dir, "q.db"))}, Service: runner.Service[string]{BatchSize: 100}})
	web := start(t, setup{Config: runner.Config{Queue: openFile(t, filepath.Join(dir, "q.db")), Mode: runner.ModeQueue}})
	require.NoError(t, p.breaker().ForceOpen(t.Context(), "test", ""))
	web.request(items("", 2000))
	require.NoError(t, errors.Join(web.Flush(t.Context()), os.Rename(dir, dir+".old"), os.RemoveAll(dir+".old")))
	await(t, "the operator is told", func() bool { return p.problem("file_replaced") != "" })
	assert.Contains(t, p.problem("file_replaced"), dir+" was deleted or moved while it held 2000 tasks")
	web.one("after", runner.Durable())
	require.NoError(t, p.breaker().Release(t.Context(), "test", ""))
	await(t, "all arrive", func() bool { return p.status().Tasks.Queued == 0 })
	sameItems(t, append(items("", 2000), "after"), p.vendor.taken())
}

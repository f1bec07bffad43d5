package e2e

import (
	"crypto/rand"
	"database/sql"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/hibiken/asynq"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

const (
	viewOf  = `{"type":"view_item","items":[{"sku":"411"}],"visitor":{"id":"s-1","ip":"203.0.113.7","user_agent":"Mozilla/5.0"}%s}`
	withURL = `,"page":{"url":"https://shop.example/mugs"}`
)

// provocations has, for each code, a way to cause the problem in a running worker, and to end it.
// The code asynq_unknown needs another build, and has its test in package redisqueue.
var provocations = map[string]func(*incident) (cure func()){
	"breaker_open": func(i *incident) func() {
		i.box.Meta.SetFault(sandbox.ServerError)
		i.start().repeat("/v1/events", fmt.Sprintf(viewOf, withURL))
		return func() {
			assert.Regexp(i.t, `breaker.*open.*HTTP 500`, i.worker.log())
			i.box.Meta.SetFault(sandbox.Healthy)
		}
	},
	"credentials": func(i *incident) func() {
		file, token := filepath.Join(i.t.TempDir(), "token"), i.vars["APP_META_ACCESS_TOKEN"]
		require.NoError(i.t, os.WriteFile(file, []byte("a-revoked-token"), 0o600))
		i.vars["APP_META_ACCESS_TOKEN"], i.vars["APP_META_ACCESS_TOKEN_FILE"] = "", file
		i.vars["APP_CB_META_THRESHOLD"], i.vars["APP_CB_META_COOLDOWN_SECONDS"] = "1", "1h"
		i.start().accept(fmt.Sprintf(viewOf, withURL))
		return func() {
			assert.Regexp(i.t, `APP_META_ACCESS_TOKEN.*\(pid \d+\).*expire`, i.awaitProblem(true).Message)
			require.NoError(i.t, os.WriteFile(file, []byte(token+"\n"), 0o600))
			require.NoError(i.t, i.worker.cmd.Process.Signal(syscall.SIGHUP))
			await(i.t, "the event arrives", func() bool { return i.box.Meta.Events.Total() == 1 })
			assert.NotContains(i.t, i.worker.log(), token)
		}
	},
	"skipped": func(i *incident) func() {
		i.start().repeat("/v1/events", fmt.Sprintf(viewOf, ""))
		return func() { assert.Contains(i.t, i.awaitProblem(true).Message, "no_url") }
	},
	"refused_input": func(i *incident) func() {
		i.start().repeat("/v1/events", `{"type":"purchse"}`)
		return func() { assert.Contains(i.t, i.awaitProblem(true).Message, "type") }
	},
	"no_sender": func(i *incident) func() {
		withMeta := maps.Clone(i.vars)
		maps.DeleteFunc(i.vars, func(name, _ string) bool { return strings.HasPrefix(name, "APP_META_") })
		withMeta["APP_DEFERRED_TASK_MODE"] = "queue"
		launchWebApp(i.t, withMeta).ready(i.t).browse(i.t, 0, 5)
		i.start()
		return func() { launchWorker(i.t, withMeta) }
	},
	"queue_unavailable": redisStops,
	"breaker_store":     redisStops,
	"queue_full": func(i *incident) func() {
		_, vars := newCRM(i.t)
		maps.Copy(i.vars, vars)
		i.vars["APP_DEFERRED_TASK_MAX_QUEUE_MB"] = "1"
		i.command("breaker", "open", "crm")
		noise := make([]byte, 150_000)
		rand.Read(noise)
		i.start().repeat("/v1/tasks", `{"service":"crm","payload":"`+base64.StdEncoding.EncodeToString(noise)+`"}`)
		return func() { i.command("breaker", "release", "crm") }
	},
	"cannot_read": func(i *incident) func() {
		const paused = "asynq:{postlude:meta}:paused"
		client := i.onRedis().Client()
		require.NoError(i.t, client.Set(i.t.Context(), paused, 1, 0).Err())
		i.start().accept(fmt.Sprintf(viewOf, withURL))
		return func() { require.NoError(i.t, client.Del(i.t.Context(), paused).Err()) }
	},
	"newer_format": func(i *incident) func() {
		client := i.onRedis().Client()
		entry := []byte("PLB\x7fwhat a later release wrote")
		entry = binary.BigEndian.AppendUint32(entry, crc32.Checksum(entry, crc32.MakeTable(crc32.Castagnoli)))
		task, err := asynq.NewClientFromRedisClient(client).Enqueue(asynq.NewTask("postlude:bundle", entry), asynq.Queue("postlude:meta"))
		require.NoError(i.t, err)
		i.start()
		return func() { // as a newer worker would
			await(i.t, "the entry is taken", func() bool { return asynq.NewInspectorFromRedisClient(client).DeleteTask(task.Queue, task.ID) == nil })
		}
	},
	"shared_queue": func(i *incident) func() {
		other := launchWorker(i.t, i.vars).ready(i.t)
		other.accept(i.t, "/v1/events", fmt.Sprintf(viewOf, withURL))
		await(i.t, "the first account has used the queue", func() bool { return i.box.Meta.Events.Total() == 1 })
		first := i.vars["APP_META_PIXEL_ID"]
		i.vars["APP_META_PIXEL_ID"] = "987654321"
		i.start()
		return func() {
			other.stop(i.t)
			i.vars["APP_META_REPLACES_ACCOUNT"] = first
			i.restart()
		}
	},
	"outbox": func(i *incident) func() {
		db := testserver.Postgres(i.t)
		proxy := testserver.Proxy(i.t, db.Addr)
		proxy.Cut()
		i.vars["APP_OUTBOX_URL"] = strings.Replace(db.URL, db.Addr, proxy.Addr, 1)
		i.start()
		return proxy.Restore
	},
	"outbox_rows": func(i *incident) func() {
		db := testserver.Postgres(i.t)
		i.vars["APP_OUTBOX_URL"] = db.URL
		i.start()
		pool := db.Open()
		await(i.t, "the row is written", func() bool {
			return execute(pool, `INSERT INTO postlude_outbox (body) VALUES ('{"service":"elsewhere","payload":1}')`) == nil
		})
		return func() { require.NoError(i.t, execute(pool, "DELETE FROM postlude_outbox")) }
	},
	"shared_outbox": func(i *incident) func() {
		db := testserver.Postgres(i.t)
		i.vars["APP_OUTBOX_URL"] = db.URL
		pool, first := db.Open(), launchWorker(i.t, i.vars).ready(i.t)
		await(i.t, "the table has an owner", func() bool { return pool.QueryRow("SELECT id FROM postlude_outbox_owner").Scan(new(int)) == nil })
		first.stop(i.t)
		i.vars["APP_DEFERRED_TASK_NAMESPACE"] = "renamed"
		i.start()
		return func() { require.NoError(i.t, execute(pool, "DELETE FROM postlude_outbox_owner")) }
	},
	// These two stay for an hour, or until the process that saw them ends.
	"tasks_lost": func(i *incident) func() {
		client := i.onRedis().Client()
		i.command("breaker", "open", "meta")
		i.start().accept(fmt.Sprintf(viewOf, withURL))
		await(i.t, "the bundle is deleted", func() bool {
			return client.Del(i.t.Context(), client.Keys(i.t.Context(), "asynq:{postlude:meta}:t:*").Val()...).Val() > 0
		})
		return i.restart
	},
	"file_replaced": func(i *incident) func() {
		i.start().accept(fmt.Sprintf(viewOf, withURL))
		dir := i.vars["APP_DEFERRED_TASK_DATA_DIR"]
		require.NoError(i.t, os.Rename(dir, dir+".old"))
		return i.restart
	},
}

func execute(db *sql.DB, statement string) error {
	_, err := db.Exec(statement)
	return err
}

func redisStops(i *incident) (cure func()) {
	server := i.onRedis()
	i.start()
	server.Stop()
	i.repeat("/v1/events", fmt.Sprintf(viewOf, withURL))
	return server.Start
}

func TestEachProblemShowsEverywhereAndClears(t *testing.T) {
	t.Parallel()
	runbook, err := os.ReadFile("../docs/operations.md")
	require.NoError(t, err)
	var all sync.WaitGroup // They mostly wait, so they all run at once, whatever -parallel says.
	defer all.Wait()
	for code, provoke := range provocations {
		all.Go(func() {
			t.Run(code, func(t *testing.T) {
				assert.Contains(t, string(runbook), "| `"+code+"` |")
				i := newIncident(t, code)
				cure := provoke(i)
				i.assertShownEverywhere()
				i.stopRepeating()
				cure()
				i.assertCleared()
			})
		})
	}
}

func TestAHealthyShopWithRefusalsOfConsentHasNoProblem(t *testing.T) {
	t.Parallel()
	i := newIncident(t, "")
	i.start()
	for n := range 60 {
		i.accept(fmt.Sprintf(viewOf, fmt.Sprintf(`%s,"consent":{"marketing":%t}`, withURL, n%3 == 0)))
	}
	await(t, "all are counted", func() bool {
		meta := i.status().Services["meta"]
		return meta.Tasks.Delivered == 20 && meta.Reasons.Skipped["no_consent"] == 40
	})
	i.command("status", "--check")
	await(t, "the status has no problem", func() bool { return len(i.status().Problems) == 0 })
	for line := range strings.Lines(i.worker.log()) {
		if !strings.Contains(line, "code=queue_unavailable") { // A busy machine may cause it.
			assert.NotContains(t, line, "problem")
		}
	}
}

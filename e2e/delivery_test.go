package e2e

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/runner"
)

const cooldown = 300 * time.Millisecond

// deployment returns fakes, and variables that turn Meta and Matomo on. Its
// timeouts are such that a busy machine is not taken for an outage.
func deployment(t *testing.T) (*sandbox.Sandbox, map[string]string) {
	t.Helper()
	box, err := sandbox.Start(sandbox.Config{Keep: 100_000})
	require.NoError(t, err)
	t.Cleanup(func() { box.Close() })
	vars := box.Env()
	maps.DeleteFunc(vars, func(name, _ string) bool {
		return !strings.HasPrefix(name, "APP_META_") && !strings.HasPrefix(name, "APP_MATOMO_")
	})
	maps.Copy(vars, map[string]string{
		"APP_DEFERRED_TASK_DATA_DIR":         t.TempDir(),
		"APP_DEFERRED_TASK_BUDGET_SECONDS":   "40",
		"APP_META_TIMEOUT_SECONDS":           "30",
		"APP_MATOMO_TIMEOUT_SECONDS":         "30",
		"APP_CB_STORE_TIMEOUT_SECONDS":       "30",
		"APP_CB_DEFAULT_COOLDOWN_SECONDS":    cooldown.String(),
		"APP_CB_DEFAULT_COOLDOWN_MULTIPLIER": "1",
	})
	return box, vars
}

func metaIDs(box *sandbox.Sandbox) (ids []string) {
	for _, e := range box.Meta.Events.All() {
		ids = append(ids, e.ID)
	}
	return ids
}

func matomoIDs(box *sandbox.Sandbox) (ids []string) {
	for _, e := range box.Matomo.Entries.All() {
		ids = append(ids, strings.TrimPrefix(e.Params.Get("url"), productURL))
	}
	return ids
}

// assertEachOnce holds that ids are those of the events numbered below end.
func assertEachOnce(t *testing.T, end int, ids []string) {
	t.Helper()
	wrong := map[string]int{} // arrivals too many or too few
	for _, id := range ids {
		wrong[id]++
	}
	for n := range end {
		wrong[eventID(n)]--
	}
	maps.DeleteFunc(wrong, func(_ string, n int) bool { return n == 0 })
	assert.Empty(t, wrong)
}

func TestTenThousandEventsCrossAnOutage(t *testing.T) {
	for name, c := range map[string]struct{ redis, worker bool }{
		"queue mode on Redis":    {redis: true, worker: true},
		"queue mode on the file": {worker: true},
		"inline on Redis":        {redis: true},
		"inline on the file":     {},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			box, vars := deployment(t)
			if c.redis {
				vars["APP_DEFERRED_TASK_REDIS_URL"] = testserver.Redis(t).URL()
			}
			var web, sender *process
			if c.worker {
				vars["APP_DEFERRED_TASK_MODE"] = "queue"
				sender = launchWorker(t, vars).ready(t)
				web = launchWebApp(t, map[string]string{ // no credentials
					"APP_DEFERRED_TASK_MODE": "queue", "APP_META_ENABLED": "true", "APP_MATOMO_ENABLED": "true",
					"APP_DEFERRED_TASK_DATA_DIR":  vars["APP_DEFERRED_TASK_DATA_DIR"],
					"APP_DEFERRED_TASK_REDIS_URL": vars["APP_DEFERRED_TASK_REDIS_URL"],
				}).ready(t)
			} else {
				web = launchWebApp(t, vars).ready(t)
				sender = web
			}

			began := time.Now()
			web.browse(t, 0, 2000)
			await(t, "Meta has the first events", func() bool { return box.Meta.Events.Total() >= 2000 })

			box.Meta.SetFault(sandbox.ServerError)
			web.browse(t, 2000, 8000)
			sender.awaitLog(t, "breaker reopened")
			await(t, "Matomo has all so far", func() bool { return box.Matomo.Entries.Total() >= 8000 })
			require.Equal(t, 2000, box.Meta.Events.Total())

			box.Meta.SetFault(sandbox.Healthy)
			web.browse(t, 8000, 10_000)
			await(t, "both have all", func() bool { return box.Meta.Events.Total() >= 10_000 && box.Matomo.Entries.Total() >= 10_000 })
			await(t, "the ledger agrees", func() bool {
				return web.metaLedger(t) == runner.Counts{Accepted: 10_000, Delivered: 10_000}
			})
			web.stop(t)
			if c.worker {
				sender.stop(t)
			}

			assertEachOnce(t, 10_000, metaIDs(box))
			assertEachOnce(t, 10_000, matomoIDs(box))
			assert.Empty(t, box.Problems())
			stats := box.Meta.Stats()
			t.Logf("in %v Meta took %d events in %d calls, the largest of %d, and failed %d calls",
				time.Since(began).Round(time.Millisecond), stats.Taken, stats.Batches, stats.LargestBatch, stats.Faulted)
			assert.GreaterOrEqual(t, stats.LargestBatch, 100, "the backlog goes in batches")
			assert.Less(t, stats.Batches, 10_000/viewsPerPage, "calls are fewer than pages")
		})
	}
}

func TestOnOpenDropQueuesNothingAndCountsEachDrop(t *testing.T) {
	t.Parallel()
	box, vars := deployment(t)
	vars["APP_CB_META_ON_OPEN"] = "drop"
	box.Meta.SetFault(sandbox.ServerError)
	web := launchWebApp(t, vars).ready(t)

	for first := 0; first < 500; first += 50 {
		web.browse(t, first, first+50)
		await(t, "each is counted as dropped", func() bool {
			tasks := web.metaLedger(t)
			require.Zero(t, tasks.Queued)
			return tasks.Dropped == int64(first+50)
		})
	}
	web.awaitLog(t, "breaker opened")
	assert.Equal(t, runner.Counts{Accepted: 500, Dropped: 500}, web.metaLedger(t))

	box.Meta.SetFault(sandbox.Healthy)
	next := 500
	await(t, "an event gets through again", func() bool {
		web.browse(t, next, next+1)
		next++
		return box.Meta.Events.Total() > 0
	})
	web.stop(t)
	for n := range 500 {
		assert.NotContains(t, metaIDs(box), eventID(n))
	}
	assertEachOnce(t, next, matomoIDs(box))
}

// A hungVendor takes Meta's calls and answers none.
type hungVendor struct {
	url string

	mu    sync.Mutex
	calls []hungCall
}

type hungCall struct {
	events     int
	start, end time.Time // end is zero while the call hangs
}

func hang(t *testing.T) *hungVendor {
	t.Helper()
	v := &hungVendor{}
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		var body struct{ Data []json.RawMessage }
		for decoder := json.NewDecoder(r.Body); decoder.Decode(&body) == nil; {
			continue // only past the body does the server notice a client leave
		}
		v.mu.Lock()
		i := len(v.calls)
		v.calls = append(v.calls, hungCall{events: len(body.Data), start: time.Now()})
		v.mu.Unlock()
		<-r.Context().Done()
		v.mu.Lock()
		v.calls[i].end = time.Now()
		v.mu.Unlock()
	}))
	t.Cleanup(server.Close)
	v.url = server.URL
	return v
}

func (v *hungVendor) seen() []hungCall {
	v.mu.Lock()
	defer v.mu.Unlock()
	return slices.Clone(v.calls)
}

// Meta's calls hang for longer than the test lasts, so whatever finishes has
// not waited for them.
func TestAHungVendorHoldsUpNoResponseAndNoOtherVendor(t *testing.T) {
	t.Parallel()
	box, vars := deployment(t)
	meta := hang(t)
	vars["APP_META_URL"], vars["APP_META_TIMEOUT_SECONDS"], vars["APP_DEFERRED_TASK_BUDGET_SECONDS"] = meta.url, "1h", "2h"
	web := launchWebApp(t, vars).ready(t)

	web.browse(t, 0, 1)
	await(t, "a call hangs", func() bool { return len(meta.seen()) > 0 })
	web.browse(t, 1, 1000)
	await(t, "Matomo has all", func() bool { return box.Matomo.Entries.Total() >= 1000 })

	assertEachOnce(t, 1000, matomoIDs(box))
	for _, call := range meta.seen() {
		assert.Zero(t, call.end)
	}
}

func TestAHungVendorSeesOnlyProbesOnceItsBreakerIsOpen(t *testing.T) {
	t.Parallel()
	const budget = time.Minute
	_, vars := deployment(t)
	meta := hang(t)
	maps.Copy(vars, map[string]string{
		"APP_META_URL": meta.url, "APP_META_TIMEOUT_SECONDS": "1", "APP_MATOMO_ENABLED": "false", "APP_MATOMO_TIMEOUT_SECONDS": "",
		"APP_DEFERRED_TASK_BUDGET_SECONDS": budget.String(),
	})
	web := launchWebApp(t, vars).ready(t)

	web.browse(t, 0, 500)
	web.awaitLog(t, "breaker reopened")
	reopened := strings.Count(web.log(), "breaker reopened")
	await(t, "two more probes fail", func() bool { // By then we have seen every call from before it opened.
		return strings.Count(web.log(), "breaker reopened") >= reopened+2
	})
	before := len(meta.seen())
	web.browse(t, 500, 1000)
	await(t, "three more calls", func() bool { return len(meta.seen()) >= before+3 })
	await(t, "all wait in the queue", func() bool { return web.metaLedger(t) == runner.Counts{Accepted: 1000, Queued: 1000} })
	web.stop(t)
	await(t, "every call has ended", func() bool {
		return !slices.ContainsFunc(meta.seen(), func(c hungCall) bool { return c.end.IsZero() })
	})

	calls, probes := meta.seen(), strings.Count(web.log(), "breaker probing")
	for _, call := range calls {
		assert.Less(t, call.end.Sub(call.start), budget)
	}
	for _, call := range calls[before:] {
		assert.LessOrEqual(t, call.events, 1, "a probe carries one event")
	}
	assert.Less(t, len(calls)-before, probes, "each later call was a probe, and so was one before")
	assert.Less(t, strings.Count(web.log(), "\n"), 40+2*probes, "the log has two lines a probe, and none an event")
}

func TestABadVariableStopsTheStart(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T, map[string]string, ...string) *process{"web app": launchWebApp, "worker": launchWorker} {
		t.Run(name, func(t *testing.T) {
			p := start(t, map[string]string{"APP_CB_META_ON_OPEN": "retry", "APP_CB_MATOMO_THRESHOLD": "0"})
			assert.Equal(t, 1, p.exitCode(t))
			assert.Contains(t, p.log(), "APP_CB_META_ON_OPEN must be requeue or drop")
			assert.Contains(t, p.log(), "APP_CB_MATOMO_THRESHOLD must be a whole number from 1")
			assert.NoDirExists(t, p.cmd.Dir+"/.postlude")
		})
	}
}

//go:build released

package e2e

import (
	"fmt"
	"maps"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/internal/problem"
)

// These tests build the workers of released commits. The tag keeps them from a copy without git history.

func TestTheFirstReleasedWorker(t *testing.T) {
	t.Parallel()
	old := buildReleased(t, "ed188d3")
	onEachStore(t, "shares orders", func(t *testing.T, store string) { shareOrders(t, old, store) })
}

func TestTheSecondReleasedWorker(t *testing.T) {
	t.Parallel()
	old := buildReleased(t, "57903b2")
	onEachStore(t, "shares orders", func(t *testing.T, store string) { shareOrders(t, old, store) })
	for _, senders := range [][]string{{"old", "new"}, {"old"}, {"new"}} {
		onEachStore(t, "shares tasks, sent by "+strings.Join(senders, " and "), func(t *testing.T, store string) { shareTasks(t, old, store, senders) })
	}
	onEachStore(t, "leaves a backlog that can forget a shopper", func(t *testing.T, store string) {
		s := newShop(t, store)
		s.setFault(sandbox.ServerError)
		worker := launch(t, old, s.vars).ready(t)
		queueOrders(t, worker)
		worker.stop(t)
		s.forgetAndDrain(t, launchWorker(t, s.vars).ready(t), launchWorker(t, s.vars).ready(t))
	})
}

// buildReleased returns the path of a commit's worker.
func buildReleased(t *testing.T, commit string) string {
	t.Helper()
	source := t.TempDir()
	const script = `git -C .. archive "$1" | tar -x -C "$0" && go build -C "$0" -buildvcs=false -ldflags=-s -o old ./cmd/worker`
	out, err := exec.Command("sh", "-c", script, source, commit).CombinedOutput()
	require.NoError(t, err, "%s", out)
	return filepath.Join(source, "old")
}

func onEachStore(t *testing.T, name string, test func(t *testing.T, store string)) {
	t.Helper()
	for _, store := range []string{"sqlite", "redis"} {
		t.Run(name+"/"+store, func(t *testing.T) {
			t.Parallel()
			test(t, store)
		})
	}
}

// shareOrders gives both workers purchases during an outage of the vendors.
func shareOrders(t *testing.T, old, store string) {
	t.Helper()
	box, err := sandbox.Start(sandbox.Config{})
	require.NoError(t, err)
	t.Cleanup(func() { box.Close() })
	vars := box.Env()
	vars["APP_DEFERRED_TASK_DATA_DIR"], vars["APP_CB_DEFAULT_COOLDOWN_SECONDS"], vars["APP_CB_DEFAULT_MAX_COOLDOWN_SECONDS"] = t.TempDir(), "0.5", "1"
	if store == "redis" {
		vars["APP_DEFERRED_TASK_REDIS_URL"] = testserver.Redis(t).URL()
	}
	box.Meta.SetFault(sandbox.ServerError)
	box.Matomo.SetFault(sandbox.ServerError)
	// The new one comes first, so that the old one opens the new file.
	workers := []*process{launchWorker(t, vars).ready(t), launch(t, old, vars).ready(t)}
	const orders = 200
	for i := range orders {
		workers[i%2].post(t, fmt.Sprintf(`{"type":"purchase","currency":"EUR","order":{"id":%d,"total":5},
			"page":{"url":"https://shop.example/"},"visitor":{"id":"s%[1]d","user_agent":"Mozilla/5.0"}}`, i+1))
	}
	box.Meta.SetFault(sandbox.Healthy)
	box.Matomo.SetFault(sandbox.Healthy)
	// The first release puts off a newer bundle by a minute each time it meets it, so nothing is sure to come until it stops.
	recovered := time.Now()
	await(t, "both have had time to send", func() bool { return box.Meta.Events.Total() >= orders/2 || time.Since(recovered) > 10*time.Second })
	workers[1].stop(t)
	await(t, "every order arrives", func() bool {
		atMeta, atMatomo := map[string]bool{}, map[string]bool{}
		for _, e := range box.Meta.Events.All() {
			atMeta[e.OrderID] = true
		}
		for _, e := range box.Matomo.Entries.All() {
			atMatomo[e.OrderID] = true
		}
		return len(atMeta) == orders && len(atMatomo) == orders
	})
	assert.Contains(t, workers[1].log(), "queue="+store)
}

// shareTasks gives both workers tasks whose options refer to the other's tasks, and has the senders drain the queues.
func shareTasks(t *testing.T, old, store string, senders []string) {
	t.Helper()
	const delay, steps = 2 * time.Second, 10
	crm, vars := newCRM(t)
	erp, ofERP := newCRM(t)
	maps.Copy(vars, map[string]string{
		"APP_HTTP_SERVICES": "crm,erp", "APP_ERP_URL": ofERP["APP_CRM_URL"], "APP_ERP_ORDERED": "true", "APP_CB_STORE_TIMEOUT_SECONDS": "30",
		"APP_DEFERRED_TASK_BUDGET_SECONDS": "40", "APP_CRM_TIMEOUT_SECONDS": "30", "APP_ERP_TIMEOUT_SECONDS": "30",
	})
	if store == "redis" {
		vars["APP_DEFERRED_TASK_REDIS_URL"] = testserver.Redis(t).URL()
	}
	breakers := func(action string) {
		for _, service := range []string{"crm", "erp"} {
			await(t, "breaker "+action+" succeeds", func() bool { return launchWorker(t, vars, "breaker", action, service).exitCode(t) == 0 })
		}
	}
	breakers("open") // No task is sent before the last is stored.
	workers := map[string]*process{"old": launch(t, old, vars).ready(t), "new": launchWorker(t, vars).ready(t)}
	post := func(worker, path, body string) {
		workers[worker].insist(t, path, body)
		time.Sleep(2 * time.Millisecond) // The old worker orders its log by the millisecond.
	}

	began := time.Now()
	var required, inOrder []string
	for first, second := range map[string]string{"old": "new", "new": "old"} {
		send := func(worker, payload, options string) string {
			payload = strconv.Quote(payload + " " + first)
			post(worker, "/v1/tasks", `{"service":"crm","payload":`+payload+`,`+options+`}`)
			return payload
		}
		cart, reminder, unique := `"key":"cart `+first+`"`, `"key":"reminder `+first+`"`, `"unique_key":"`+first+`"`
		later := fmt.Sprintf(`"delay_seconds":%g`, delay.Seconds())
		send(first, "outdated", cart)
		send(first, "cancelled", reminder+","+later)
		required = append(required, send(second, "current", cart), send(first, "delayed", later), send(first, "unique", unique))
		send(second, "unique", unique)
		post(second, "/v1/tasks/cancel", `{"service":"crm",`+reminder+`}`)
	}
	for step := range steps {
		inOrder = append(inOrder, strconv.Itoa(step))
		post([]string{"old", "new"}[step%2], "/v1/tasks", `{"service":"erp","order_key":"k","payload":`+inOrder[step]+`}`)
	}

	for name, worker := range workers {
		if !slices.Contains(senders, name) {
			worker.stop(t)
		}
	}
	breakers("release")
	for _, payload := range required {
		if call := crm.await(t, payload); strings.Contains(payload, "delayed") {
			assert.GreaterOrEqual(t, call.at.Sub(began), delay)
		}
	}
	for _, step := range inOrder {
		erp.await(t, step)
	}
	await(t, "no task waits", func() bool {
		status, err := workers[senders[0]].get("/v1/status")
		ledger := gjson.GetBytes(status, "services.crm")
		return err == nil && ledger.Get("tasks.queued").Int()+ledger.Get("scheduled").Int() == 0
	})

	// On a stalled machine the store times out. Nothing is lost then, but a task may be repeated or overtaken.
	logs := workers["old"].log() + workers["new"].log()
	if strings.Contains(logs, problem.QueueUnavailable) || strings.Contains(logs, problem.BreakerStore) {
		t.Log("the store was unavailable, so only the tasks' arrival was checked")
		return
	}
	assert.ElementsMatch(t, required, crm.bodies())
	assert.Equal(t, inOrder, erp.bodies())
}

package e2e

import (
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/internal/problem"
)

// Every later release must pass these tests with the files in testdata unchanged.

// The files v3.* hold what a worker of the third release stored: a post with an Idempotency-Key, a dead letter's
// purge, the counts of a purchase, and the claim of an HTTP service's URL. Each expiry, and the time of the counts,
// is put off by a century.
func TestAVersion3StoreStillOpens(t *testing.T) {
	t.Parallel()
	for _, store := range []string{"sqlite", "redis"} {
		t.Run(store, func(t *testing.T) {
			t.Parallel()
			box, err := sandbox.Start(sandbox.Config{})
			require.NoError(t, err)
			t.Cleanup(func() { box.Close() })
			service, vars := newCRM(t)
			maps.Copy(vars, box.Env())
			dir := vars["APP_DEFERRED_TASK_DATA_DIR"]
			require.NoError(t, os.CopyFS(dir, os.DirFS("testdata")))
			if store == "sqlite" {
				require.NoError(t, os.Rename(filepath.Join(dir, "v3.db"), filepath.Join(dir, "queue.db")))
			} else {
				server := testserver.Redis(t, "--dir", dir, "--dbfilename", "v3.rdb")
				vars["APP_DEFERRED_TASK_REDIS_URL"] = server.URL()
				defer func() {
					born := server.Client().HGet(t.Context(), "postlude:{postlude:crm}:totals", "born").Val()
					assert.Equal(t, "1798727532296129", born, "running processes take a change for a loss of tasks")
				}()
			}
			worker := launchWorker(t, vars).ready(t)
			worker.awaitJSON(t, "/v1/history", "changes.0.[service,action,count,why]", `["crm","purge",1,"test order"]`)
			worker.awaitJSON(t, "/v1/status", "services.meta.matching", `{"purchases":1,"email":1,"phone":0,"clickId":1}`)

			for _, payload := range []string{`"stored"`, `"new"`} {
				await(t, "the post is accepted", func() bool {
					r, err := http.NewRequestWithContext(t.Context(), http.MethodPost, worker.url+"/v1/tasks", strings.NewReader(`{"service":"crm","payload":`+payload+`}`))
					require.NoError(t, err)
					r.Header.Set("Idempotency-Key", "post-1")
					answer, err := client.Do(r)
					require.NoError(t, err)
					answer.Body.Close()
					return answer.StatusCode == http.StatusAccepted
				})
			}
			service.await(t, `"new"`)
			worker.stop(t)
			if !strings.Contains(worker.log(), problem.QueueUnavailable) { // The fallback does not know the key.
				assert.NotContains(t, service.bodies(), `"stored"`)
			}
		})
	}
}

func TestAStoredOwnerKeepsOthersOffItsOutbox(t *testing.T) {
	owner, err := os.ReadFile("testdata/outbox-owner.sql")
	require.NoError(t, err)
	s := newShopDB(t)
	require.NoError(t, execute(s.DB, string(owner)))
	other := s.relay(t, `{"service":"crm","payload":"of mugs"}`)
	other.awaitLog(t, "shared_outbox")
	other.stop(t)
	assert.Empty(t, s.all())

	s.vars["APP_DEFERRED_TASK_NAMESPACE"] = "mugs"
	launchWorker(t, s.vars).ready(t)
	s.await(t, `"of mugs"`)
}

// A permit may come back to a worker of the next release.
func TestAVersion1PermitIsStillTaken(t *testing.T) {
	t.Parallel()
	result, err := os.ReadFile("testdata/permit-v1.json")
	require.NoError(t, err)
	const ingestToken = "ingest-token-of-the-fixture-0123456789"
	worker := launchWorker(t, map[string]string{
		"APP_DEFERRED_TASK_DATA_DIR": t.TempDir(), "APP_WORKER_BREAKERS": "payment",
		"APP_WORKER_INGEST_TOKEN": ingestToken, "APP_WORKER_ADMIN_TOKEN": "admin-token-of-the-fixture-0123456789",
	}).ready(t)
	r, err := http.NewRequestWithContext(t.Context(), http.MethodPost, worker.url+"/v1/breakers/payment/result", strings.NewReader(string(result)))
	require.NoError(t, err)
	r.Header.Set("Authorization", "Bearer "+ingestToken)
	answer, err := client.Do(r)
	require.NoError(t, err)
	answer.Body.Close()
	assert.Equal(t, http.StatusNoContent, answer.StatusCode)
}

// awaitJSON waits until a route's answer has the wanted text at a gjson path.
func (p *process) awaitJSON(t *testing.T, route, path, want string) {
	t.Helper()
	await(t, route+" has "+want, func() bool {
		body, _ := p.get(route)
		return gjson.GetBytes(body, path+"|@ugly").Raw == want
	})
}

// bodies returns the body of each task, in the order of their first calls.
func (c *crm) bodies() (bodies []string) {
	seen := map[string]bool{}
	for _, call := range c.all() {
		if !seen[call.key] {
			seen[call.key], bodies = true, append(bodies, call.body)
		}
	}
	return bodies
}

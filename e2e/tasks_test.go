package e2e

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

// A crm is an HTTP service that records its calls.
type crm struct {
	mu    sync.Mutex
	calls []crmCall
}

type crmCall struct {
	body, key string
	at        time.Time
}

// newCRM returns the service, and the variables of a worker that sends to it.
func newCRM(t *testing.T) (*crm, map[string]string) {
	t.Helper()
	c := new(crm)
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if body, err := io.ReadAll(r.Body); err == nil {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.calls = append(c.calls, crmCall{string(body), r.Header.Get("Idempotency-Key"), time.Now()})
		}
	}))
	t.Cleanup(server.Close)
	return c, map[string]string{
		"APP_HTTP_SERVICES": "crm", "APP_CRM_URL": server.URL, "APP_DEFERRED_TASK_DATA_DIR": t.TempDir(),
		"APP_CRM_TIMEOUT_SECONDS": "30", "APP_DEFERRED_TASK_BUDGET_SECONDS": "40", "APP_CB_STORE_TIMEOUT_SECONDS": "30",
	}
}

func (c *crm) all() []crmCall {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.calls)
}

// await returns the first call with that body.
func (c *crm) await(t *testing.T, body string) crmCall {
	t.Helper()
	is := func(call crmCall) bool { return call.body == body }
	await(t, body+" arrives", func() bool { return slices.ContainsFunc(c.all(), is) })
	return c.all()[slices.IndexFunc(c.all(), is)]
}

const traceID = "4bf92f3577b34da6a3ce929d0e0e4736"

func (p *process) accept(t *testing.T, path, body string) {
	t.Helper()
	r, err := http.NewRequestWithContext(t.Context(), http.MethodPost, p.url+path, strings.NewReader(body))
	require.NoError(t, err)
	r.Header.Set("Traceparent", "00-"+traceID+"-00f067aa0ba902b7-01")
	answer, err := client.Do(r)
	require.NoError(t, err)
	answer.Body.Close()
	require.Equal(t, http.StatusAccepted, answer.StatusCode)
}

func TestTaskOptionsAndTracesHoldAcrossWorkersAndARestart(t *testing.T) {
	t.Parallel()
	for _, store := range []string{"sqlite", "redis"} {
		t.Run(store, func(t *testing.T) {
			t.Parallel()
			var linked atomic.Bool
			id, _ := hex.DecodeString(traceID)
			collector := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				spans, _ := io.ReadAll(r.Body)
				assert.NotContains(t, string(spans), "eleni")
				if bytes.Contains(spans, id) && bytes.Contains(spans, []byte("process crm")) {
					linked.Store(true)
				}
			}))
			t.Cleanup(collector.Close)
			service, vars := newCRM(t)
			if vars["APP_CRM_ORDERED"], vars["APP_CRM_FLEET_RATE_PER_SECOND"] = "true", "4"; store == "redis" {
				vars["APP_DEFERRED_TASK_REDIS_URL"] = testserver.Redis(t).URL()
			}
			vars["OTEL_EXPORTER_OTLP_ENDPOINT"] = collector.URL
			runWorker(t, vars, 0, "breaker", "open", "crm") // so that the cancellation cannot come too late
			first, second := launchWorker(t, vars).ready(t), launchWorker(t, vars).ready(t)

			began := time.Now()
			first.accept(t, "/v1/tasks", `{"service":"crm","payload":"cancelled","key":"cart","delay_seconds":8} {"service":"crm","payload":"eleni","delay_seconds":9}`)
			second.accept(t, "/v1/tasks/cancel", `{"service":"crm","key":"cart"}`)
			runWorker(t, vars, 0, "breaker", "release", "crm")
			released := time.Now()
			var want []string
			for i := range 12 {
				want = append(want, strconv.Itoa(i))
				[]*process{first, second}[i%2].accept(t, "/v1/tasks", fmt.Sprintf(
					`{"service":"crm","payload":%d,"order_key":"o"} {"service":"crm","payload":"once","unique_key":"u"}`, i))
			}
			assert.Greater(t, service.await(t, "11").at.Sub(released), 1500*time.Millisecond, "4 calls a second")
			first.stop(t)
			second.stop(t)

			linked.Store(false)
			third := launchWorker(t, vars).ready(t)
			assert.GreaterOrEqual(t, service.await(t, `"eleni"`).at.Sub(began), 9*time.Second)
			third.stop(t)
			var got []string
			for _, call := range service.all() {
				got = append(got, call.body)
			}
			assert.ElementsMatch(t, slices.Concat(want, []string{`"once"`, `"eleni"`}), got)
			assert.Equal(t, want, slices.DeleteFunc(got, func(body string) bool { return body[0] == '"' }))
			assert.True(t, linked.Load() || service.await(t, `"eleni"`).at.Before(third.started), "the last worker's span is linked to the first one's request")
		})
	}
}

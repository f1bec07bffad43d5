package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

// A chat takes alerts, all but the first.
type chat struct {
	mu    sync.Mutex
	tries int
	posts []string
}

func (c *chat) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var post struct{ State, Code string }
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.tries++; c.tries == 1 || json.NewDecoder(r.Body).Decode(&post) != nil {
		w.WriteHeader(http.StatusServiceUnavailable)
		return
	}
	if post.Code != "queue_unavailable" { // A busy machine may cause it.
		c.posts = append(c.posts, post.State+" "+post.Code)
	}
}

// await waits for the last of the posts, and requires that they are all there have been.
func (c *chat) await(t *testing.T, posts ...string) {
	t.Helper()
	var got []string
	await(t, "the chat has "+posts[len(posts)-1], func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		got = slices.Clone(c.posts)
		return len(got) >= len(posts)
	})
	require.Equal(t, posts, got)
}

func purchase(order int, visitor string) string {
	return fmt.Sprintf(`{"type":"purchase","currency":"EUR","order":{"id":%d,"total":5},"items":[{"sku":"411","price":5}],
		"visitor":{"id":"s-1","ip":"203.0.113.7","user_agent":"Mozilla/5.0"%s}%s}`, order, visitor, withURL)
}

func TestTwoWorkersTellTheOperatorOnceThatPurchasesExpire(t *testing.T) {
	t.Parallel()
	var stores sync.WaitGroup // They mostly wait, so both run at once, whatever -parallel says.
	defer stores.Wait()
	for _, store := range []string{"sqlite", "redis"} {
		stores.Go(func() { t.Run(store, func(t *testing.T) { purchasesExpire(t, store == "redis") }) })
	}
}

func purchasesExpire(t *testing.T, onRedis bool) {
	t.Helper()
	i, alerts := newIncident(t, "dead_letters"), new(chat)
	hook := httptest.NewServer(alerts)
	t.Cleanup(hook.Close)
	i.vars["APP_ALERT_URL"], i.vars["APP_META_MAX_AGE_SECONDS"] = hook.URL+"/hooks/s3cret", "1"
	second := maps.Clone(i.vars)
	var redis *testserver.RedisServer
	if onRedis { // as two machines
		redis = i.onRedis()
		second["APP_DEFERRED_TASK_REDIS_URL"], second["APP_DEFERRED_TASK_DATA_DIR"] = redis.URL(), t.TempDir()
	}
	run := func(exitCode int, args ...string) string { return runWorker(t, i.vars, exitCode, args...) }
	i.box.Meta.SetFault(sandbox.ServerError)
	first, other := i.start().worker, launchWorker(t, second).ready(t)
	first.accept(t, "/v1/events", purchase(1, `,"email":"eleni@mail.example"`)+purchase(2, `,"email":"nikos@mail.example","phone":"+306912345678"`))
	other.accept(t, "/v1/events", purchase(3, `,"email":"anna@mail.example"`)+purchase(4, ""))

	await(t, "all are counted and dead", func() bool {
		meta := i.status().Services["meta"]
		return meta.Tasks.Dead == 4 && meta.Matching.Purchases == 4
	})
	status := run(1, "status", "--check")
	assert.Contains(t, status, "ACT  dead_letters meta")
	assert.Contains(t, status, "of 4 purchases in the last hour, 75 % had an e-mail address, 25 % a phone and 0 % a click id")
	alerts.await(t, "firing dead_letters")

	first.stop(t)
	run(0, "dead", "purge", "meta", "--why", "test orders")
	run(0, "status", "--check")
	assert.Regexp(t, `meta +purchase +dropped .* dead_purged`, run(0, "find", "#4"))
	history, err := other.get("/v1/history")
	require.NoError(t, err)
	assert.Regexp(t, `"service":"meta","action":"purge","count":4,"who":"[^"]+","why":"test orders"`, string(history))
	alerts.await(t, "firing dead_letters", "resolved dead_letters")
	assert.NotContains(t, first.log()+other.log(), "s3cret")

	if onRedis {
		redis.Stop()
		answer, err := client.Post(other.url+"/v1/events", "", strings.NewReader(`{"type":"purchse"}`))
		require.NoError(t, err)
		answer.Body.Close()
		alerts.await(t, "firing dead_letters", "resolved dead_letters", "firing refused_input")
	}
}

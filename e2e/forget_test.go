package e2e

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/integrations/ga4/ga4test"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/runner"
)

// A shop has every vendor and an HTTP service, and knows all that they were sent.
type shop struct {
	box  *sandbox.Sandbox
	vars map[string]string
	// files returns the store's files.
	files func() []string

	mu   sync.Mutex
	down bool
	got  map[string][]string // by service
}

var shopsServices = []string{"advisable_ai", "crm", "ga4", "manago", "matomo", "meta", "project_agora"}

func newShop(t *testing.T, store string) *shop {
	t.Helper()
	s := &shop{got: map[string][]string{}}
	var err error
	s.box, err = sandbox.Start(sandbox.Config{OnRecord: func(vendor, _ string, record json.RawMessage) { s.take(vendor, record) }})
	require.NoError(t, err)
	t.Cleanup(func() { s.box.Close() })
	endpoint := func(service string) string {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if body, _ := io.ReadAll(r.Body); s.take(service, body) {
				w.WriteHeader(http.StatusNoContent)
			} else {
				w.WriteHeader(http.StatusServiceUnavailable)
			}
		}))
		t.Cleanup(server.Close)
		return server.URL
	}
	dir := t.TempDir()
	s.vars = s.box.Env()
	maps.Copy(s.vars, ga4test.Env(endpoint("ga4")))
	maps.Copy(s.vars, map[string]string{
		"APP_HTTP_SERVICES": "crm", "APP_CRM_URL": endpoint("crm"), "APP_CRM_EVENTS": "purchase",
		"APP_DEFERRED_TASK_DATA_DIR": dir, "APP_DEFERRED_TASK_BUDGET_SECONDS": "40", "APP_CB_STORE_TIMEOUT_SECONDS": "30",
		"APP_CB_DEFAULT_COOLDOWN_SECONDS": "0.5", "APP_CB_DEFAULT_MAX_COOLDOWN_SECONDS": "1",
	})
	for _, service := range shopsServices {
		s.vars["APP_"+strings.ToUpper(service)+"_TIMEOUT_SECONDS"] = "30"
	}
	save := func() {}
	if store == "redis" {
		server := testserver.Redis(t, "--dir", dir, "--rdbcompression", "no")
		s.vars["APP_DEFERRED_TASK_REDIS_URL"] = server.URL()
		save = func() { require.NoError(t, server.Client().Save(t.Context()).Err()) }
	}
	s.files = func() []string {
		save()
		files, err := filepath.Glob(filepath.Join(dir, "*.*db*"))
		require.NoError(t, err)
		return files
	}
	return s
}

// take records what a service was sent, unless the services are down.
func (s *shop) take(service string, body []byte) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.down {
		s.got[service] = append(s.got[service], string(body))
	}
	return !s.down
}

func (s *shop) received(service string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return strings.Join(s.got[service], "\n")
}

func (s *shop) setFault(fault sandbox.Fault) {
	s.mu.Lock()
	s.down = fault != sandbox.Healthy
	s.mu.Unlock()
	for _, vendor := range s.box.Vendors() {
		vendor.SetFault(fault)
	}
}

// awaitOrders waits until every service has each of the orders.
func (s *shop) awaitOrders(t *testing.T, first, end int) {
	t.Helper()
	for _, service := range shopsServices {
		for order := first; order < end; order++ {
			await(t, fmt.Sprint(service, " has order ", order), func() bool { return strings.Contains(s.received(service), sku(order)) })
		}
	}
}

// sku names an order in a way that every service is told.
func sku(order int) string { return fmt.Sprintf("mug%dx", order) }

// orderOf returns a purchase by the customer with that number.
func orderOf(customer, order int) string {
	return fmt.Sprintf(`{"type":"purchase","currency":"EUR","order":{"id":%d,"total":5},"items":[{"sku":%q,"price":5}],"page":{"url":"https://shop.example/"},
		"visitor":{"id":"visit-%[3]d","user_id":"user-%[3]d","email":"customer%[3]d@mail.example","phone":"694 123 456%[3]d","country":"GR","user_agent":"Mozilla/5.0"}}`,
		order, sku(order), customer)
}

func (s *shop) forget(t *testing.T, identifiers ...string) (erasure runner.Erasure, output string) {
	t.Helper()
	await(t, "an erasure succeeds", func() bool { // On a busy machine the file may time out, or a process confirm late.
		command := launchWorker(t, s.vars, append([]string{"forget", "--json"}, identifiers...)...)
		code := command.exitCode(t)
		output = command.log()
		return code == 0
	})
	_, document, _ := strings.Cut(output, "{") // The audit line comes first.
	require.NoError(t, json.NewDecoder(strings.NewReader("{"+document)).Decode(&erasure), output)
	return erasure, output
}

const (
	// Customer 7 is to be forgotten. Their orders begin at theirFirst, and those of the others end before othersEnd.
	theirAddress          = "customer7@mail.example"
	theirFirst, othersEnd = 100, 20
)

// queueOrders gives the workers four orders of customer 7, among those of others.
func queueOrders(t *testing.T, workers ...*process) {
	t.Helper()
	for i, worker := range workers {
		var orders []string
		for order := 1 + i; order < othersEnd; order += len(workers) {
			if orders = append(orders, orderOf(order%5, order)); order%6 == 0 || order == 5 {
				orders = append(orders, orderOf(7, theirFirst+order))
			}
		}
		worker.post(t, "["+strings.Join(orders, ",")+"]")
	}
}

// post posts events until they are accepted.
func (p *process) post(t *testing.T, events string) {
	t.Helper()
	p.insist(t, "/v1/events", events)
}

// insist posts a body until it is accepted.
func (p *process) insist(t *testing.T, path, body string) {
	t.Helper()
	await(t, path+" accepts the post", func() bool {
		answer, err := client.Post(p.url+path, "application/json", strings.NewReader(body))
		require.NoError(t, err)
		answer.Body.Close()
		return answer.StatusCode == http.StatusAccepted
	})
}

// totals adds up the ledgers of all services.
func (p *process) totals(t *testing.T) runner.Counts {
	t.Helper()
	body, err := p.get("/v1/status")
	require.NoError(t, err)
	count := func(name string) (n int64) {
		for _, service := range gjson.GetBytes(body, "services").Map() {
			n += service.Get("tasks." + name).Int()
		}
		return n
	}
	return runner.Counts{Delivered: count("delivered"), Queued: count("queued"), Dead: count("dead")}
}

// forgetAndDrain forgets customer 7, ends the outage, and looks for them everywhere.
func (s *shop) forgetAndDrain(t *testing.T, workers ...*process) {
	t.Helper()
	erasure, output := s.forget(t, "--email", " Customer7@Mail.Example", "--user-id", "user-7", "--visitor-id", "visit-7", "--why", "asked by "+theirAddress)
	assert.Len(t, erasure.Services, len(shopsServices))
	for service, found := range erasure.Services {
		assert.Zero(t, found.Unchecked, service)
	}

	s.setFault(sandbox.Healthy)
	s.awaitOrders(t, 1, othersEnd)
	await(t, "the queues are empty", func() bool { return workers[0].totals(t).Queued == 0 })
	assert.Zero(t, workers[0].totals(t).Dead)
	everywhere := output
	for _, service := range shopsServices {
		assert.NotRegexp(t, `mug1\d\dx`, s.received(service), service)
		everywhere += s.received(service)
	}
	traces := []string{theirAddress, fmt.Sprintf("%x", sha256.Sum256([]byte(theirAddress))), "user-7", "visit-7"}
	named := func(text string) bool {
		text = strings.ToLower(text)
		return slices.ContainsFunc(traces, func(trace string) bool { return strings.Contains(text, trace) })
	}
	for _, worker := range workers {
		everywhere += worker.log()
	}
	assert.False(t, named(everywhere), everywhere)
	await(t, "the store's files do not name the shopper", func() bool {
		files := s.files()
		require.NotEmpty(t, files)
		return !slices.ContainsFunc(files, func(path string) bool {
			data, _ := os.ReadFile(path) // A file that has gone names nobody.
			return named(string(data))
		})
	})

	workers[0].post(t, orderOf(7, 200))
	s.awaitOrders(t, 200, 201)
}

func TestTwoWorkersForgetAShopperAndSendAgain(t *testing.T) {
	t.Parallel()
	for _, store := range []string{"sqlite", "redis"} {
		t.Run(store, func(t *testing.T) {
			t.Parallel()
			s := newShop(t, store)
			workers := []*process{launchWorker(t, s.vars).ready(t), launchWorker(t, s.vars).ready(t)}
			tooOldForMetaAndGA4 := fmt.Sprintf(`{"time":%d,`, time.Now().AddDate(0, 0, -8).Unix())
			workers[0].post(t, strings.Replace(orderOf(7, theirFirst), "{", tooOldForMetaAndGA4, 1))
			await(t, "a dead letter holds the address's hash", func() bool {
				ledger := workers[0].totals(t)
				return ledger.Delivered >= 5 && ledger.Dead >= 2 && ledger.Queued == 0
			})
			s.mu.Lock()
			clear(s.got)
			s.mu.Unlock()
			s.setFault(sandbox.ServerError)
			queueOrders(t, workers...)

			s.forgetAndDrain(t, workers...)

			file := filepath.Join(t.TempDir(), "orders.json")
			require.NoError(t, os.WriteFile(file, []byte(orderOf(1, 1)), 0o600))
			assert.Contains(t, runWorker(t, s.vars, 0, "send", "--only", "crm", file), "crm skipped: 1 duplicate")
			runWorker(t, s.vars, 0, "send", "--only", "crm", "--again", file)
			assert.Equal(t, 2, strings.Count(s.received("crm"), sku(1)))
			assert.Equal(t, 1, strings.Count(s.received("ga4"), sku(1)))
		})
	}
}

func TestEachIdentifierFindsTheServicesThatKnowIt(t *testing.T) {
	t.Parallel()
	s := newShop(t, "sqlite")
	s.vars["APP_DEFERRED_TASK_MODE"] = "queue"
	orders := filepath.Join(t.TempDir(), "orders.json")
	require.NoError(t, os.WriteFile(orders, []byte(orderOf(1, 1)+orderOf(2, 2)+orderOf(3, 3)+orderOf(4, 4)+orderOf(5, 5)), 0o600))
	s.setFault(sandbox.ServerError)
	require.Equal(t, 3, launchWorker(t, s.vars, "send", orders).exitCode(t))

	for identifier, want := range map[string][]string{
		"--email=CUSTOMER1@mail.example": {"crm", "manago", "meta"},
		"--phone=+30 6941234562":         {"crm", "manago", "meta"},
		"--user-id=user-3":               {"advisable_ai", "crm", "ga4", "manago", "matomo", "meta"},
		"--visitor-id=visit-4":           {"crm", "ga4", "matomo", "project_agora"},
	} {
		erasure, _ := s.forget(t, identifier)
		for _, service := range shopsServices {
			if found := erasure.Services[service]; slices.Contains(want, service) {
				assert.Equal(t, runner.Erased{Tasks: 1}, found, "%s %s", identifier, service)
			} else {
				assert.Zero(t, found.Tasks, "%s %s", identifier, service)
			}
		}
	}
	table := runWorker(t, s.vars, 0, "forget", "--email", "customer5@mail.example")
	assert.Regexp(t, `\nmeta +1 +0 +0 +0\n`, table)
	assert.Contains(t, table, "Unchecked tasks for advisable_ai, ga4, matomo, project_agora have no identifier")
}

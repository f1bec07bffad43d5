package worker

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"
)

// A crmRig is the stock worker, with one HTTP service whose calls the test gets.
type crmRig struct {
	address string
	calls   chan crmCall
	refuse  atomic.Int64 // the status of the next answer, if not 0
}

type crmCall struct {
	line, body string
	header     http.Header
}

// newCRMRig takes further variables as pairs of name and value.
func newCRMRig(t *testing.T, pairs ...string) *crmRig {
	t.Helper()
	rig := &crmRig{calls: make(chan crmCall, 100)}
	crm := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(int(cmp.Or(rig.refuse.Swap(0), http.StatusOK)))
		rig.calls <- crmCall{r.Method + " " + r.RequestURI, string(body), r.Header}
	}))
	t.Cleanup(crm.Close)
	vars := unhurried(t)
	vars["APP_HTTP_SERVICES"], vars["APP_CRM_URL"], vars["APP_CRM_TIMEOUT_SECONDS"], vars["APP_WORKER_ADDR"] = "crm", crm.URL+"/hooks", "60", "127.0.0.1:0"
	for pair := range slices.Chunk(pairs, 2) {
		vars[pair[0]] = pair[1]
	}
	rig.address = startWorker(t, vars).stderr.await(t, `http://127\S+`)
	return rig
}

// post returns the answer's status and body.
func (rig *crmRig) post(t *testing.T, path, body string) string {
	t.Helper()
	response, err := http.Post(rig.address+path, "application/json", strings.NewReader(body))
	require.NoError(t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	return fmt.Sprint(response.StatusCode, " ", string(answer))
}

func (rig *crmRig) next(t *testing.T) (call crmCall) {
	t.Helper()
	select {
	case call = <-rig.calls:
	case <-time.After(patience):
		require.FailNow(t, "no call came")
	}
	return call
}

func TestTheOfficialVerifierAcceptsEachAttemptWithEitherSecret(t *testing.T) {
	t.Parallel()
	secrets := []string{"whsec_" + strings.Repeat("AAEC", 8), "whsec_" + strings.Repeat("BgcI", 8)}
	rig := newCRMRig(t, "APP_CRM_SIGNING_SECRET", strings.Join(secrets, " "), "APP_CRM_AUTHORIZATION", "Bearer hush")
	rig.refuse.Store(http.StatusTemporaryRedirect)
	require.Contains(t, rig.post(t, "/v1/tasks", `{"service":"crm","id":"order.7","method":"put","path":"contacts/7","payload":{"name":"<Zoë>"}}`), "202")
	first, second := rig.next(t), rig.next(t)
	for _, call := range []crmCall{first, second} {
		assert.Equal(t, "PUT /hooks/contacts/7", call.line)
		assert.JSONEq(t, `{"name":"<Zoë>"}`, call.body)
		assert.Equal(t, "Bearer hush", call.header.Get("Authorization"))
		assert.Equal(t, first.header.Get("Webhook-Id"), call.header.Get("Idempotency-Key"))
		for _, secret := range secrets {
			verifier, err := standardwebhooks.NewWebhook(secret)
			require.NoError(t, err)
			require.NoError(t, verifier.Verify([]byte(call.body), call.header))
		}
	}
}

func TestAnHTTPServiceGetsTheEventsThatItListsGivenConsent(t *testing.T) {
	t.Parallel()
	rig := newCRMRig(t, "APP_CRM_EVENTS", "refund")
	assert.Contains(t, rig.post(t, "/v1/events", `{"type":"login"} {"type":"refund","order":{"id":1},"consent":{"marketing":false}}
		{"type":"refund","time":1797847200,"order":{"id":2,"total":5}}`), `"skipped":{"crm":{"no_consent":1}}`)
	assert.Equal(t, `["refund","2026-12-21T10:00:00Z",{"id":"2","total":5}]`, gjson.Get(rig.next(t).body, "[type,timestamp,data.order]").Raw)
}

func TestABadTaskRefusesItsRequestAndNamesTheCause(t *testing.T) {
	t.Parallel()
	rig := newCRMRig(t, "APP_MATOMO_URL", "http://127.0.0.1:1", "APP_MATOMO_SITE_ID", "1")
	for task, want := range map[string]string{
		`{"service":"matomo","payload":{}}`:                     "service must be one that takes tasks: crm\"",
		`{"service":"crm"}`:                                     "payload is required",
		`{"service":"crm","payload":1,"path":"../admin"}`:       "path must be",
		`{"service":"crm","payload":1,"method":"CONNECT"}`:      "method must be",
		`{"service":"crm","payload":1,"url":"x"}`:               "unknown field",
		`{"service":"crm","payload":1,"delay_seconds":"NaN"}`:   "delay_seconds must be a number from 0 to 2592000",
		`{"service":"crm","payload":1,"at":"2026-12-21 10:00"}`: "at must be a time with a zone",
		`7`: "",
	} {
		assert.Regexp(t, "^400 .*"+want, rig.post(t, "/v1/tasks", `[{"service":"crm","payload":"refused"},`+task+`]`))
	}
	rig.post(t, "/v1/tasks", `{"service":"crm","payload":"taken"}`)
	assert.Equal(t, `"taken"`, rig.next(t).body)
}

func TestTasksCanWaitBeCancelledAndBeUnique(t *testing.T) {
	t.Parallel()
	f := newStoppedFleet(t)
	f.succeed("breaker", "open", "crm", "--create") // so that the cancellation cannot come too late
	rig, began := newCRMRig(t, "APP_DEFERRED_TASK_DATA_DIR", f.vars["APP_DEFERRED_TASK_DATA_DIR"], "APP_CRM_CONCURRENCY", "1"), time.Now()
	require.Contains(t, rig.post(t, "/v1/tasks", `{"service":"crm","payload":"cancelled","key":"cart-7","delay_seconds":3}
		{"service":"crm","payload":"late","delay_seconds":4}
		{"service":"crm","payload":"once","unique_key":"u"}
		{"service":"crm","payload":"once","unique_key":"u"}`), `202 {"accepted":4}`)
	require.Contains(t, rig.post(t, "/v1/tasks/cancel", `{"service":"crm","key":"cart-7"}`), "202")
	f.succeed("breaker", "release", "crm")
	assert.ElementsMatch(t, []string{`"once"`, `"late"`}, []string{rig.next(t).body, rig.next(t).body})
	assert.GreaterOrEqual(t, time.Since(began), 4*time.Second)
}

func TestHTTPServicesNeedAFreeNameAndAURL(t *testing.T) {
	t.Parallel()
	for names, want := range map[string]string{"meta": "a name that is taken", "crm,crm": "a name that is taken", "a/b": "must list", "mail": "APP_MAIL_URL"} {
		got := runWorker(t, map[string]string{"APP_HTTP_SERVICES": names}, "", "check")
		assert.Equal(t, 1, got.code)
		assert.Contains(t, got.stderr, want)
	}
}

func TestTheOutboxSchemaIsThatOfTheNamedDatabase(t *testing.T) {
	t.Parallel()
	assert.Contains(t, runWorker(t, nil, "", "outbox", "schema", "mysql").stdout, "AUTO_INCREMENT")
	assert.Contains(t, runWorker(t, map[string]string{"APP_OUTBOX_URL": "postgres://127.0.0.1:1/shop"}, "", "outbox", "schema").stdout, "timestamptz")
	assert.Equal(t, 1, runWorker(t, nil, "", "outbox", "schema").code)
}

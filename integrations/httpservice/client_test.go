package httpservice_test

import (
	"context"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/httpservice"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
	"github.com/postlude-dev/postlude/runner"
)

// open starts an app with the service crm. It takes further variables as pairs of name and value.
func open(t *testing.T, crm http.HandlerFunc, pairs ...string) (*postlude.App, error) {
	t.Helper()
	server := httptest.NewServer(crm)
	t.Cleanup(server.Close)
	vars := map[string]string{"APP_HTTP_SERVICES": "crm", "APP_CRM_URL": server.URL, "APP_DEFERRED_TASK_DATA_DIR": t.TempDir()}
	for pair := range slices.Chunk(pairs, 2) {
		vars[pair[0]] = pair[1]
	}
	cfg, err := config.Load(vars)
	require.NoError(t, err)
	cfg.Logger = slog.New(slog.DiscardHandler)
	vendortest.BePatient(&cfg.Runner)
	app, err := postlude.New(t.Context(), cfg)
	if err == nil {
		t.Cleanup(func() { assert.NoError(t, app.Shutdown(context.Background())) })
	}
	return app, err
}

// deliver makes one call, and returns the service's status afterwards.
func deliver(t *testing.T, app *postlude.App, call httpservice.Call) runner.ServiceStatus {
	t.Helper()
	require.NoError(t, app.HTTPService("crm").Defer(t.Context(), call))
	require.NoError(t, app.Runner.Flush(t.Context()))
	status, err := app.Runner.Status(t.Context())
	require.NoError(t, err)
	return status.Services["crm"]
}

// echoStatus answers with the status that is the request's path.
func echoStatus(w http.ResponseWriter, r *http.Request) {
	status, _ := strconv.Atoi(r.URL.Path[1:])
	w.WriteHeader(status)
}

func TestHeadersGoWithEveryCall(t *testing.T) {
	t.Parallel()
	seen := make(chan http.Header, 1)
	app, err := open(t, func(_ http.ResponseWriter, r *http.Request) { seen <- r.Header },
		"APP_CRM_HEADERS", `X-Api-Key=YWJj==, x-shop = 1,Accept=a/b\, c/d,Content-Type=application/vnd.api+json,`)
	require.NoError(t, err)
	deliver(t, app, httpservice.Call{Body: []byte("{}")})
	assert.Subset(t, <-seen, http.Header{
		"X-Api-Key": {"YWJj=="}, "X-Shop": {"1"}, "Accept": {"a/b, c/d"}, "Content-Type": {"application/vnd.api+json"},
	})
}

func TestABadSettingIsNamedAndNotQuoted(t *testing.T) {
	t.Parallel()
	for want, pairs := range map[string][]string{
		"entry 1 has not":         {"APP_CRM_HEADERS", "X-Api-Key: hush=="},
		"entry 2 has not":         {"APP_CRM_HEADERS", "X-Api-Key=a,hush"},
		"not set Idempotency-Key": {"APP_CRM_HEADERS", "idempotency-key=hush"},
		"keep one of them":        {"APP_CRM_HEADERS", "Authorization=hush", "APP_CRM_AUTHORIZATION", "hush"},
		"json or form":            {"APP_CRM_FORMAT", "xml"},
		"analytics or none":       {"APP_CRM_CONSENT", "yes"},
		"from 300 to 599":         {"APP_CRM_REJECT_STATUS_CODES", "200,400"},
	} {
		_, err := open(t, nil, pairs...)
		require.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), "hush")
	}
}

func TestPHPReadsAFormBackAsThePayload(t *testing.T) {
	t.Parallel()
	seen := make(chan string, 1)
	app, err := open(t, func(_ http.ResponseWriter, r *http.Request) {
		assert.Equal(t, "application/x-www-form-urlencoded", r.Header.Get("Content-Type"))
		body, _ := io.ReadAll(r.Body)
		seen <- string(body)
	}, "APP_CRM_FORMAT", "form")
	require.NoError(t, err)
	for _, refused := range []string{`[1]`, `"a=b"`, `{"a":`, ` `, `{"` + strings.Repeat("k", 100_000) + `":[1,2,3,4,5,6,7,8,9,10,11]}`} {
		require.ErrorContains(t, app.HTTPService("crm").Defer(t.Context(), httpservice.Call{Body: []byte(refused)}), "payload must be a JSON object")
	}

	deliver(t, app, httpservice.Call{Body: []byte(`{"to":"+30 Zoë&=%s","id":12345678901234567890,"none":null,"items":[{"sku":"a","gift":true},{"price":1.50}]}`)})
	php := testserver.PHP(t, `parse_str(file_get_contents("php://stdin"), $form); echo json_encode($form, JSON_UNESCAPED_UNICODE);`)
	php.Stdin = strings.NewReader(<-seen)
	read, err := php.Output()
	require.NoError(t, err)
	assert.JSONEq(t, `{"to":"+30 Zoë&=%s","id":"12345678901234567890","items":[{"sku":"a","gift":"true"},{"price":"1.50"}]}`, string(read))
}

func TestTheStatusDecidesATasksFate(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		method, status, rejects string
		delivered, dead         int64
	}{
		{status: "413", dead: 1},
		{status: "422"},
		{status: "404"},
		{status: "422", rejects: "400,422", dead: 1},
		{status: "413", rejects: "400,422"},
		{method: http.MethodDelete, status: "404", rejects: "4xx", delivered: 1},
		{method: http.MethodDelete, status: "410", delivered: 1},
		{method: http.MethodDelete, status: "409"},
	} {
		app, err := open(t, echoStatus, "APP_CRM_REJECT_STATUS_CODES", c.rejects)
		require.NoError(t, err)
		tasks := deliver(t, app, httpservice.Call{Method: c.method, Path: c.status}).Tasks
		assert.Equal(t, []int64{c.delivered, c.dead}, []int64{tasks.Delivered, tasks.Dead}, "%+v", c)
	}
}

func TestA2xxIsASuccessWhateverItsBody(t *testing.T) {
	t.Parallel()
	for name, crm := range map[string]http.HandlerFunc{
		"large": func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, 5<<20)) },
		"short": func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Content-Length", "10") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			app, err := open(t, crm)
			require.NoError(t, err)
			assert.Equal(t, runner.Counts{Accepted: 1, Delivered: 1}, deliver(t, app, httpservice.Call{}).Tasks)
		})
	}
}

func TestA2xxIsASuccessIfItsBodyOutlastsTheTimeout(t *testing.T) {
	t.Parallel()
	var got runner.Counts
	want := runner.Counts{Accepted: 1, Delivered: 1}
	// On a machine that stalls, a short timeout can end before the status has arrived.
	for _, seconds := range []string{"1", "10", "60"} {
		app, err := open(t, func(w http.ResponseWriter, r *http.Request) {
			_ = http.NewResponseController(w).Flush()
			<-r.Context().Done()
		}, "APP_CRM_TIMEOUT_SECONDS", seconds, "APP_CRM_MAX_ATTEMPTS", "1")
		require.NoError(t, err)
		status := deliver(t, app, httpservice.Call{})
		if got = status.Tasks; got == want && status.Failed == 0 {
			return
		}
	}
	t.Errorf("the call failed at every timeout; its counts are %+v", got)
}

func TestAnEventNeedsTheConsentThatIsSet(t *testing.T) {
	t.Parallel()
	for consent, want := range map[string]int64{"": 1, "analytics": 2, "None": 3} {
		app, err := open(t, func(http.ResponseWriter, *http.Request) {}, "APP_CRM_EVENTS", "page_view", "APP_CRM_CONSENT", consent)
		require.NoError(t, err)
		for _, given := range [][2]bool{{true, true}, {false, true}, {false, false}} {
			require.NoError(t, app.Track(t.Context(), event.Event{Type: event.PageView, Consent: event.Consent{Marketing: &given[0], Analytics: &given[1]}}))
		}
		assert.Equal(t, 1+want, deliver(t, app, httpservice.Call{}).Tasks.Delivered, consent)
	}
}

func TestWhichStatusesOpenTheBreaker(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		status, listed string
		opens          bool
	}{
		{"404", "", false}, {"422", "", false}, {"401", "", true}, {"500", "", true}, {"404", "404,5xx", true}, {"500", "503", false},
	} {
		app, err := open(t, echoStatus, "APP_CB_CRM_FAILURE_STATUS_CODES", c.listed)
		require.NoError(t, err)
		for range 40 {
			require.NoError(t, app.HTTPService("crm").Defer(t.Context(), httpservice.Call{Path: c.status}))
		}
		require.NoError(t, app.Runner.Flush(t.Context()))
		assert.Equal(t, !c.opens, deliver(t, app, httpservice.Call{Path: "200"}).Tasks.Delivered == 1, "%+v", c)
	}
}

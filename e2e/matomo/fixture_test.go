package matomo

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/admin"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/runner"
)

// site is an emptied Matomo behind a gateway that can fail.
type site struct {
	*testserver.MatomoServer
	t       *testing.T
	gateway string
	// transport, if set, takes the calls in place of the gateway.
	transport http.RoundTripper

	down       atomic.Bool
	loseAnswer atomic.Bool  // to the next request with an order
	refused    atomic.Int64 // requests
}

func newSite(t *testing.T, server *testserver.MatomoServer) *site {
	t.Helper()
	for _, table := range []string{"log_visit", "log_link_visit_action", "log_conversion", "log_conversion_item"} {
		_, err := server.DB.ExecContext(t.Context(), "DELETE FROM "+table)
		require.NoError(t, err)
	}
	s := &site{MatomoServer: server, t: t}
	gateway := httptest.NewServer(s)
	t.Cleanup(gateway.Close)
	s.gateway = gateway.URL
	return s
}

// ServeHTTP passes a request on. Like PHP, it finishes one whose caller has given up.
func (s *site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	if s.down.Load() {
		s.refused.Add(1)
		w.WriteHeader(http.StatusServiceUnavailable)
		return
	}
	answer, err := http.Post(s.URL+r.URL.Path, "application/json", bytes.NewReader(body))
	if !assert.NoError(s.t, err) {
		return
	}
	defer answer.Body.Close()
	if bytes.Contains(body, []byte("ec_id=")) && s.loseAnswer.Swap(false) {
		w.WriteHeader(http.StatusGatewayTimeout)
		return
	}
	w.WriteHeader(answer.StatusCode)
	_, _ = io.Copy(w, answer.Body)
}

// slowGateway takes a fixed time for each entry. It keeps every request, also one whose
// caller has given up, for Matomo to store later.
type slowGateway struct {
	perEntry time.Duration
	requests chan *http.Request
}

func (g slowGateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	g.requests <- httptest.NewRequest(r.Method, r.URL.Path, bytes.NewReader(body))
	entries := bytes.Count(body, []byte("idsite="))
	time.Sleep(g.perEntry * time.Duration(entries))
	fmt.Fprintf(w, `{"status":"success","tracked":%d,"invalid":0}`, entries)
}

// patient keeps a busy machine from causing timeouts, which would repeat entries.
const patient = "APP_MATOMO_TIMEOUT_SECONDS=60 APP_DEFERRED_TASK_BUDGET_SECONDS=300 "

type shop struct {
	*postlude.App
	t      *testing.T
	routes http.Handler
}

// open starts an app with the given variables, which spaces separate.
func (s *site) open(variables string) *shop {
	vars := map[string]string{
		"APP_MATOMO_URL": s.gateway, "APP_MATOMO_SITE_ID": "1", "APP_MATOMO_TOKEN_AUTH": s.Token, "APP_DEFERRED_TASK_DATA_DIR": s.t.TempDir(),
		"APP_CB_MATOMO_COOLDOWN_SECONDS": "0.2", "APP_CB_MATOMO_MAX_COOLDOWN_SECONDS": "0.5",
	}
	for pair := range strings.FieldsSeq(variables) {
		name, value, _ := strings.Cut(pair, "=")
		vars[name] = value
	}
	cfg, err := config.Load(vars)
	require.NoError(s.t, err)
	cfg.Logger = slog.New(slog.NewTextHandler(s.t.Output(), nil))
	if s.transport != nil { // Under synctest, a wait for a file's lock could stop the clock.
		cfg.Matomo.Transport, cfg.DataDir = s.transport, ""
	}
	app, err := postlude.New(s.t.Context(), cfg)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { assert.NoError(s.t, app.Shutdown(context.Background())) })
	routes, err := admin.New(app, admin.Config{Addr: &net.TCPAddr{IP: net.IPv6loopback}})
	require.NoError(s.t, err)
	return &shop{app, s.t, routes}
}

// track tracks events from Go, in one scope.
func (s *shop) track(events ...event.Event) {
	ctx, end := s.Runner.Begin(s.t.Context())
	defer end()
	for _, e := range events {
		require.NoError(s.t, s.Track(ctx, e))
	}
}

// post sends events to the ingest route, in one request.
func (s *shop) post(events ...event.Event) {
	body, err := json.Marshal(events)
	require.NoError(s.t, err)
	answer := httptest.NewRecorder()
	s.routes.ServeHTTP(answer, httptest.NewRequest(http.MethodPost, "http://localhost/v1/events", bytes.NewReader(body)))
	require.Equal(s.t, http.StatusAccepted, answer.Code, answer.Body)
}

// settle waits until n tasks have ended.
func (s *shop) settle(n int) (status runner.ServiceStatus) {
	require.Eventually(s.t, func() bool {
		all, err := s.Runner.Status(s.t.Context())
		status = all.Services["matomo"]
		return err == nil && status.Tasks.Delivered+status.Tasks.Dropped+status.Tasks.Dead >= int64(n) && status.Tasks.Queued == 0
	}, 3*time.Minute, 50*time.Millisecond)
	return status
}

// rows returns the result of a query that has one column.
func (s *site) rows(query string) (values []string) {
	rows, err := s.DB.QueryContext(s.t.Context(), query)
	require.NoError(s.t, err)
	defer rows.Close()
	for rows.Next() {
		values = append(values, "")
		require.NoError(s.t, rows.Scan(&values[len(values)-1]))
	}
	require.NoError(s.t, rows.Err())
	return values
}

// books is what Matomo's reports are made from.
type books struct {
	Visits, Orders, Carts, Actions []string
}

func (s *site) books() books {
	const who = "INET6_NTOA(v.location_ip)"
	conversions := func(goal int) []string {
		return s.rows(fmt.Sprintf(`SELECT CONCAT_WS(' ', %s, idorder, revenue, items, c.referer_type, c.referer_name) r
			FROM log_conversion c JOIN log_visit v USING (idvisit) WHERE idgoal = %d ORDER BY r`, who, goal))
	}
	return books{
		Visits: s.rows(`SELECT CONCAT_WS(' ', ` + who + `, a.name, referer_type, referer_name, visit_total_actions, visit_total_time, visit_goal_buyer) r
			FROM log_visit v LEFT JOIN log_action a ON a.idaction = visit_entry_idaction_url ORDER BY r`),
		Orders: conversions(0), Carts: conversions(-1),
		Actions: s.rows(`SELECT CONCAT_WS(' ', ` + who + `, l.server_time, pageview_position, a.name) r
			FROM log_link_visit_action l JOIN log_visit v USING (idvisit) LEFT JOIN log_action a ON a.idaction = idaction_url ORDER BY r`),
	}
}

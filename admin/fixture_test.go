package admin

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/runner"
)

const (
	adminToken  = "admin-token-for-tests"
	ingestToken = "ingest-token-for-tests"

	patience = time.Minute
	glance   = 20 * time.Millisecond
)

// A fixture is an app on SQLite, with its routes on a loopback server.
type fixture struct {
	t      *testing.T
	app    *postlude.App
	server *httptest.Server
	log    *logLines
	// prefix is where the routes are mounted.
	prefix string
	// posts is locked to keep them waiting.
	posts sync.RWMutex
}

func newFixture(t *testing.T, cfg Config, adjust ...func(*config.Config)) *fixture {
	t.Helper()
	f := &fixture{t: t, log: &logLines{}, prefix: "/ops"}
	cfg.Logger = slog.New(slog.NewJSONHandler(f.log, nil))
	settings := &config.Config{DataDir: t.TempDir(), Logger: cfg.Logger, Breakers: breaker.Config{
		StoreTimeout: patience,
		Settings: func(string) (breaker.Settings, error) {
			return breaker.Settings{Threshold: 1, Cooldown: 10 * time.Minute}, nil
		},
	}}
	for _, adjust := range adjust {
		adjust(settings)
	}
	var err error
	f.app, err = postlude.New(t.Context(), settings)
	require.NoError(t, err)
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		assert.NoError(t, f.app.Shutdown(ctx))
	})

	mux := http.NewServeMux()
	f.server = httptest.NewUnstartedServer(mux)
	if cfg.Addr == nil {
		cfg.Addr = f.server.Listener.Addr()
	}
	routes, err := New(f.app, cfg)
	require.NoError(t, err)
	mux.HandleFunc(f.prefix+"/", func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			f.posts.RLock()
			defer f.posts.RUnlock()
		}
		http.StripPrefix(f.prefix, routes).ServeHTTP(w, r)
	})
	f.server.Start()
	t.Cleanup(f.server.Close)
	return f
}

func (f *fixture) holdPosts() (release func()) {
	f.posts.Lock()
	release = sync.OnceFunc(f.posts.Unlock)
	f.t.Cleanup(release)
	return release
}

type answer struct {
	status int
	header http.Header
	body   string
}

// send makes a request such as "GET /v1/status", with headers such as "Host: x".
func (f *fixture) send(request, body string, headers ...string) answer {
	f.t.Helper()
	method, path, _ := strings.Cut(request, " ")
	r, err := http.NewRequestWithContext(f.t.Context(), method, f.server.URL+f.prefix+path, strings.NewReader(body))
	require.NoError(f.t, err)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Header.Set(name, value)
	}
	r.Host = cmp.Or(r.Header.Get("Host"), r.Host)
	resp, err := f.server.Client().Do(r)
	require.NoError(f.t, err)
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	require.NoError(f.t, err)
	return answer{resp.StatusCode, resp.Header, string(data)}
}

func bearer(token string) string { return "Authorization: Bearer " + token }

func (f *fixture) asAdmin(request string) answer {
	f.t.Helper()
	return f.send(request, "", bearer(adminToken))
}

func decoded[T any](t *testing.T, a answer) (body T) {
	t.Helper()
	require.Equal(t, http.StatusOK, a.status, a.body)
	require.NoError(t, json.Unmarshal([]byte(a.body), &body))
	return body
}

func assertError(t *testing.T, a answer, status int, code string) {
	t.Helper()
	var body errorBody
	require.NoError(t, json.Unmarshal([]byte(a.body), &body), a.body)
	assert.Equal(t, status, a.status, a.body)
	assert.Equal(t, code, body.Error.Code)
	assert.NotEmpty(t, body.Error.Message)
}

// A service is a lane whose vendor answers as the test says.
type service struct {
	f      *fixture
	name   string
	lane   *runner.Lane[string]
	answer atomic.Pointer[error]
}

func (f *fixture) service(name string) *service {
	f.t.Helper()
	s := &service{f: f, name: name}
	s.answerWith(nil)
	var err error
	s.lane, err = runner.Register(f.app.Runner, runner.Service[string]{
		Name: name,
		Send: func(context.Context, []string) error { return *s.answer.Load() },
	})
	require.NoError(f.t, err)
	return s
}

func (s *service) answerWith(err error) { s.answer.Store(&err) }

// await waits until the ledger has delivered, queued and dead at these counts.
func (s *service) await(delivered, queued, dead int64) {
	s.f.t.Helper()
	require.EventuallyWithT(s.f.t, func(c *assert.CollectT) {
		status, err := operate.Fleet{Runner: s.f.app.Runner, Breakers: s.f.app.Breakers}.Status(s.f.t.Context())
		require.NoError(c, err)
		got := status.Services[s.name].Tasks
		assert.Equal(c, []int64{delivered, queued, dead, 0}, []int64{got.Delivered, got.Queued, got.Dead, got.InFlight})
	}, patience, glance)
}

func (s *service) submit(payloads ...string) {
	s.f.t.Helper()
	for _, payload := range payloads {
		require.NoError(s.f.t, s.lane.Defer(s.f.t.Context(), payload))
	}
}

// kill gives a new service a dead letter for each payload, and then heals it.
func (s *service) kill(message string, payloads ...string) *service {
	s.f.t.Helper()
	s.answerWith(runner.Rejected(errors.New(message)))
	s.submit(payloads...)
	s.await(0, 0, int64(len(payloads)))
	s.answerWith(nil)
	return s
}

// An auditLine has the fields of both kinds.
type auditLine struct {
	Msg, Breaker, Reason, Service, Action, Who, Why string
	Count                                           int
}

type logLines struct {
	mu    sync.Mutex
	lines [][]byte
}

func (l *logLines) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lines = append(l.lines, slices.Clone(line))
	return len(line), nil
}

func (f *fixture) audit() (lines []auditLine) {
	f.t.Helper()
	f.log.mu.Lock()
	defer f.log.mu.Unlock()
	for _, data := range f.log.lines {
		assert.NotContains(f.t, string(data), adminToken)
		if bytes.Contains(data, []byte("changed by hand")) {
			var line auditLine
			require.NoError(f.t, json.Unmarshal(data, &line))
			lines = append(lines, line)
		}
	}
	return lines
}

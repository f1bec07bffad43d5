package events

import (
	"compress/gzip"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/admin"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/integrations/ga4/ga4test"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

const (
	writeKey = "demo-write-key"
	firefox  = "Mozilla/5.0 (X11; Linux x86_64; rv:120.0) Gecko/20100101 Firefox/120.0"
)

// shop is an app with all the fake vendors and an HTTP service, behind the worker's routes.
type shop struct {
	*sandbox.Sandbox
	*postlude.App
	t   *testing.T
	url string
	log strings.Builder // read it after finish

	ga4   ga4test.Fake
	mu    sync.Mutex
	posts []json.RawMessage // to the HTTP service
}

// newShop takes further variables as pairs of name and value.
func newShop(t *testing.T, pairs ...string) *shop {
	t.Helper()
	box, err := sandbox.Start(sandbox.Config{})
	require.NoError(t, err)
	t.Cleanup(func() { box.Close() })
	vars := box.Env()
	s := &shop{Sandbox: box, t: t}
	others := httptest.NewServer(s)
	t.Cleanup(others.Close)
	maps.Copy(vars, ga4test.Env(others.URL))
	vars["APP_HTTP_SERVICES"], vars["APP_OUR_CRM_URL"], vars["APP_OUR_CRM_EVENTS"] = "our-crm", others.URL+"/crm", "purchase,refund"
	vars["APP_DEFERRED_TASK_DATA_DIR"] = t.TempDir()
	for pair := range slices.Chunk(pairs, 2) {
		vars[pair[0]] = pair[1]
	}
	cfg, err := config.Load(vars)
	require.NoError(t, err)
	cfg.Logger = slog.New(slog.NewTextHandler(&s.log, nil))
	vendortest.BePatient(&cfg.Runner)
	t.Cleanup(func() { // This runs after the app has stopped.
		if t.Failed() {
			t.Logf("the app's log:\n%s", &s.log)
		}
	})
	s.App, err = postlude.New(t.Context(), cfg)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.Shutdown(context.Background())) })
	routes, err := admin.New(s.App, admin.Config{IngestToken: writeKey, Logger: cfg.Logger})
	require.NoError(t, err)
	server := httptest.NewServer(routes)
	t.Cleanup(server.Close)
	s.url = server.URL
	return s
}

// ServeHTTP is GA4 and the HTTP service.
func (s *shop) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path != "/crm" {
		s.ga4.ServeHTTP(w, r)
		return
	}
	body, _ := io.ReadAll(r.Body)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.posts = append(s.posts, body)
}

// post returns the answer's status and body. It takes headers as pairs of name and value.
func (s *shop) post(path, body string, pairs ...string) (int, string) {
	s.t.Helper()
	r, err := http.NewRequestWithContext(s.t.Context(), http.MethodPost, s.url+path, strings.NewReader(body))
	require.NoError(s.t, err)
	for pair := range slices.Chunk(pairs, 2) {
		r.Header.Set(pair[0], pair[1])
	}
	response, err := http.DefaultClient.Do(r)
	require.NoError(s.t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	require.NoError(s.t, err)
	return response.StatusCode, string(answer)
}

// ingest posts events, and returns the answer that accepts them.
func (s *shop) ingest(body string, pairs ...string) string {
	s.t.Helper()
	status, answer := s.post("/v1/events", body, append(pairs, "Authorization", "Bearer "+writeKey)...)
	require.Equal(s.t, http.StatusAccepted, status, answer)
	return answer
}

// batch posts Segment's messages, with the members of shared beside them, and returns the answer.
func (s *shop) batch(shared string, messages ...string) string {
	s.t.Helper()
	status, answer := s.post("/v1/batch", merged(s.t, `{"writeKey":"`+writeKey+`","batch":[`+strings.Join(messages, ",")+`]}`, shared))
	require.Equal(s.t, http.StatusOK, status, answer)
	return answer
}

// merged returns a JSON object with the given members in place of its own. A context is merged too.
func merged(t *testing.T, object, members string) string {
	t.Helper()
	var all, more map[string]json.RawMessage
	require.NoError(t, json.Unmarshal([]byte(object), &all))
	require.NoError(t, json.Unmarshal([]byte("{"+members+"}"), &more), members)
	if own, added := all["context"], more["context"]; own != nil && added != nil {
		more["context"] = []byte(merged(t, string(own), string(added[1:len(added)-1])))
	}
	maps.Copy(all, more)
	out, err := json.Marshal(all)
	require.NoError(t, err)
	return string(out)
}

// finish waits until the vendors have all that was accepted, and stops the app.
func (s *shop) finish() {
	s.t.Helper()
	require.Eventually(s.t, func() bool {
		status, err := s.Runner.Status(s.t.Context())
		for _, service := range status.Services {
			if n := service.Tasks; n.InFlight+n.Queued > 0 {
				return false
			}
		}
		return err == nil
	}, 5*time.Minute, 20*time.Millisecond)
	require.NoError(s.t, s.Shutdown(s.t.Context()))
	assert.Empty(s.t, s.Problems())
	assert.Empty(s.t, s.ga4.Problems())
}

// toMeta returns the events that Meta took, as a JSON list.
func (s *shop) toMeta() gjson.Result {
	var events []string
	for _, e := range s.Sandbox.Meta.Events.All() {
		events = append(events, string(e.Raw))
	}
	return gjson.Parse("[" + strings.Join(events, ",") + "]")
}

// got returns, as JSON, the events that Meta took, the hits that GA4 took, the parameters of
// Matomo's entries and the posts to the HTTP service.
func (s *shop) got() gjson.Result {
	var entries []url.Values
	for _, e := range s.Sandbox.Matomo.Entries.All() {
		entries = append(entries, e.Params)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	all, err := json.Marshal(struct {
		Meta     json.RawMessage
		GA4, CRM []json.RawMessage
		Matomo   []url.Values
	}{[]byte(s.toMeta().Raw), s.ga4.Hits(), s.posts, entries})
	require.NoError(s.t, err)
	return gjson.ParseBytes(all)
}

func zipped(body string) string {
	var out strings.Builder
	w := gzip.NewWriter(&out)
	_, _ = io.WriteString(w, body)
	_ = w.Close()
	return out.String()
}

func hash(s string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(s))) }

package sandbox_test

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/postlude-dev/postlude/integrations/sandbox"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// now is the fakes' clock, unless a test gives another.
var now = time.Unix(1797850000, 0).UTC()

func start(t *testing.T, cfg sandbox.Config) *sandbox.Sandbox {
	t.Helper()
	if cfg.Now == nil {
		cfg.Now = func() time.Time { return now }
	}
	s, err := sandbox.Start(cfg)
	require.NoError(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

type request struct {
	method, url, body string
	header            map[string]string
}

type reply struct {
	status int
	header http.Header
	body   string
}

var client = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}

// try sends r as JSON, unless its header says otherwise.
func (r request) try(ctx context.Context) (reply, error) {
	req, err := http.NewRequestWithContext(ctx, r.method, r.url, strings.NewReader(r.body))
	if err != nil {
		return reply{}, err
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("Accept", "application/json")
	for name, value := range r.header {
		req.Header.Set(name, value)
	}
	resp, err := client.Do(req)
	if err != nil {
		return reply{}, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return reply{resp.StatusCode, resp.Header, string(body)}, err
}

func (r request) send(t *testing.T) reply {
	t.Helper()
	got, err := r.try(t.Context())
	require.NoError(t, err)
	return got
}

func decode[T any](t *testing.T, r reply) T {
	t.Helper()
	var v T
	require.NoError(t, json.Unmarshal([]byte(r.body), &v), r.body)
	return v
}

// edit replaces the first from in s, which must hold one.
func edit(t *testing.T, s, from, to string) string {
	t.Helper()
	require.Contains(t, s, from)
	return strings.Replace(s, from, to, 1)
}

// repeated returns n copies of a JSON value, separated by commas.
func repeated(value string, n int) string {
	return strings.Repeat(value+",", n-1) + value
}

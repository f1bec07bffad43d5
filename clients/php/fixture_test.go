package php

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/admin"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

const (
	token   = "an-ingest-token-of-some-length"
	browser = "Mozilla/5.0 (X11; Linux x86_64; rv:120.0) Gecko/20100101 Firefox/120.0"

	patience = 2 * time.Minute
	glance   = 20 * time.Millisecond
)

// prelude starts every script. Like a framework, it makes any warning fatal.
const prelude = `<?php declare(strict_types=1);
require getenv('CLIENT');
set_error_handler(function (int $level, string $message): never { echo "WARNING $message"; exit(1); });
function client(mixed ...$options): Postlude\Client { return new Postlude\Client(...$options + ['timeout' => 60]); }
`

// A worker is the real routes and the fake vendors, behind a gateway that records and can fail.
type worker struct {
	t          *testing.T
	app        *postlude.App
	fakes      *sandbox.Sandbox
	routes     http.Handler
	url, spool string
	usesINI    bool

	connections atomic.Int64

	mu    sync.Mutex
	fault http.HandlerFunc // replaces the routes
	posts []string         // to /v1/deferred, since the last fault
	keys  []string         // of those posts
}

func newWorker(t *testing.T, variables ...string) *worker {
	t.Helper()
	t.Parallel()
	testserver.PHP(t, "")
	fakes, err := sandbox.Start(sandbox.Config{})
	require.NoError(t, err)
	t.Cleanup(func() { fakes.Close() })
	vars := fakes.Env()
	maps.Copy(vars, map[string]string{
		"APP_DEFERRED_TASK_DATA_DIR": t.TempDir(), "APP_DEFERRED_TASK_BUDGET_SECONDS": "300", "APP_MATOMO_TIMEOUT_SECONDS": "60",
		"APP_META_TIMEOUT_SECONDS": "60", "APP_CB_DEFAULT_COOLDOWN_SECONDS": "600", "APP_PROJECT_AGORA_LOOKUP_TIMEOUT_SECONDS": "60",
		"APP_PROJECT_AGORA_TIMEOUT_SECONDS": "60",
	})
	for _, pair := range variables {
		name, value, _ := strings.Cut(pair, "=")
		vars[name] = value
	}
	cfg, err := config.Load(vars)
	require.NoError(t, err)
	cfg.Logger = slog.New(slog.NewTextHandler(t.Output(), nil))
	w := &worker{t: t, fakes: fakes, spool: filepath.Join(t.TempDir(), "spool")}
	w.app, err = postlude.New(t.Context(), cfg)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, w.app.Shutdown(context.Background())) })
	w.routes, err = admin.New(w.app, admin.Config{
		IngestToken: token, Logger: cfg.Logger, Tasks: true, Breakers: []string{"payment"}, Lookups: []string{"project_agora"},
	})
	require.NoError(t, err)
	server := httptest.NewUnstartedServer(w)
	server.Config.ConnContext = func(ctx context.Context, _ net.Conn) context.Context { w.connections.Add(1); return ctx }
	server.Start()
	t.Cleanup(server.Close)
	w.url = server.URL
	return w
}

func (w *worker) ServeHTTP(out http.ResponseWriter, r *http.Request) {
	w.mu.Lock()
	fault := w.fault
	w.mu.Unlock()
	if fault != nil {
		fault(out, r)
		return
	}
	body, _ := io.ReadAll(r.Body)
	if r.Body = io.NopCloser(bytes.NewReader(body)); r.URL.Path == "/v1/deferred" {
		w.mu.Lock()
		if key := r.Header.Get("Idempotency-Key"); key == "" || !slices.Contains(w.keys, key) { // A slow disk causes repeats.
			w.posts, w.keys = append(w.posts, string(body)), append(w.keys, key)
		}
		w.mu.Unlock()
	}
	w.routes.ServeHTTP(out, r)
}

// fail sets the fault. Nil heals the worker, and ends the spool's pause.
func (w *worker) fail(fault http.HandlerFunc) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.fault, w.posts, w.keys = fault, nil, nil
	if fault == nil {
		w.endPauses()
	}
}

func (w *worker) endPauses() {
	past := time.Now().Add(-10 * time.Second)
	for _, file := range w.files("paused") {
		_ = os.Chtimes(file, past, past) // A page may have removed it.
	}
}

// hang is a fault that says nothing until the client gives up.
func hang(out http.ResponseWriter, _ *http.Request) {
	if conn, _, err := http.NewResponseController(out).Hijack(); err == nil {
		defer conn.Close()
		_, _ = io.Copy(io.Discard, conn)
	}
}

func (w *worker) allPosts() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.posts)
}

// lines returns a value of each line that was posted.
func (w *worker) lines(path string) (values []string) {
	for line := range strings.Lines(strings.Join(w.allPosts(), "")) {
		if value := gjson.Get(line, path); value.Exists() {
			values = append(values, value.String())
		}
	}
	return values
}

func (w *worker) env() []string {
	client, _ := filepath.Abs("Postlude.php")
	return []string{"CLIENT=" + client, "POSTLUDE_URL=" + w.url, "POSTLUDE_TOKEN=" + token, "POSTLUDE_SPOOL=" + w.spool}
}

func (w *worker) script(code string) string {
	file := filepath.Join(w.t.TempDir(), "script.php")
	require.NoError(w.t, os.WriteFile(file, []byte(prelude+code), 0o600))
	return file
}

// run runs code on the command line, with no php.ini and so no extension, unless the test needs one.
func (w *worker) run(code string, env ...string) (output, log string) {
	w.t.Helper()
	cmd := testserver.PHP(w.t, "")
	cmd.Args = []string{"php", "-n", "-d", "allow_url_fopen=0", w.script(code)}
	if w.usesINI {
		cmd.Args = slices.Delete(cmd.Args, 1, 2)
	}
	var stderr strings.Builder
	cmd.Env, cmd.Stderr = append(w.env(), env...), &stderr
	stdout, err := cmd.Output()
	if err != nil { // It may run outside the test's goroutine.
		w.t.Errorf("%v: %s\n%s", err, stdout, &stderr)
	}
	return string(stdout), stderr.String()
}

// needs skips the test unless PHP has the extensions.
func (w *worker) needs(extensions ...string) {
	w.t.Helper()
	w.usesINI = true
	for _, name := range extensions {
		if w.runQuietly(`echo (int) extension_loaded('`+name+`');`) != "1" {
			w.t.Skipf("PHP's extension %s is not installed", name)
		}
	}
}

// runQuietly is run for code that must log nothing.
func (w *worker) runQuietly(code string) string {
	w.t.Helper()
	output, log := w.run(code)
	assert.Empty(w.t, log)
	return output
}

// get asks for a page. Each header is such as "Host: x".
func get(t *testing.T, url string, headers ...string) (string, []*http.Cookie) {
	t.Helper()
	r, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	require.NoError(t, err)
	r.Header.Set("User-Agent", browser)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Header.Set(name, value)
	}
	r.Host = cmp.Or(r.Header.Get("Host"), r.Host)
	answer, err := http.DefaultClient.Do(r)
	require.NoError(t, err)
	defer answer.Body.Close()
	body, err := io.ReadAll(answer.Body)
	require.NoError(t, err)
	require.Equal(t, http.StatusOK, answer.StatusCode, "%s", body)
	return string(body), answer.Cookies()
}

// noWorker returns the variable for a loopback port whose listener ends every connection at once.
func noWorker(t *testing.T) string {
	t.Helper()
	server := httptest.NewUnstartedServer(nil)
	server.Config.ConnState = func(conn net.Conn, _ http.ConnState) { conn.Close() }
	server.Start()
	t.Cleanup(server.Close)
	return "POSTLUDE_URL=" + server.URL
}

func (w *worker) waiting() []string {
	return w.files("*.jsonl")
}

// files returns the matching files of the spool, and of its services' folders.
func (w *worker) files(pattern string) []string {
	own, _ := filepath.Glob(filepath.Join(w.spool, pattern))
	ofServices, _ := filepath.Glob(filepath.Join(w.spool, "*", pattern))
	return append(own, ofServices...)
}

// await returns a fake's records once there are n.
func await[T any](t *testing.T, log *sandbox.Log[T], n int) []T {
	t.Helper()
	require.Eventually(t, func() bool { return len(log.All()) >= n }, patience, glance)
	return log.All()
}

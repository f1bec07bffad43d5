package admin

import (
	"bytes"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

func TestIngestWithoutATokenRefusesWhatAProxyForwardsFromOutside(t *testing.T) {
	t.Parallel()
	open := newFixture(t, Config{AdminToken: adminToken})
	guarded := newFixture(t, Config{IngestToken: ingestToken})
	for header, code := range map[string]string{
		"X-Forwarded-For: 203.0.113.7":                                "forwarded",
		"X-Forwarded-For: 127.0.0.1, 203.0.113.7":                     "forwarded", // the client wrote the first
		"X-Forwarded-For: 203.0.113.7:4711, 10.0.0.2":                 "forwarded",
		"X-Forwarded-For: unknown":                                    "forwarded",
		"X-Real-IP: 2001:db8::7":                                      "forwarded",
		"CF-Connecting-IP: ::ffff:203.0.113.7":                        "forwarded",
		`Forwarded: for=10.0.0.2, proto=https;For="[2001:db8::7]:80"`: "forwarded",
		"X-Forwarded-For: 10.0.0.5, 192.168.1.2:80":                   "",
		"X-Real-IP: ::1":                                              "",
		"X-Real-IP: 100.64.3.4":                                       "",
		"X-Forwarded-For: ":                                           "",
		`Forwarded: for="[fd00::1]";by=203.0.113.1`:                   "",
	} {
		open.assertAccess(ingestRoutes, code, header)
		guarded.assertAccess(ingestRoutes, "", header, bearer(ingestToken))
	}
}

func TestIngestBehindNginx(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken})
	// The test connects from loopback, so it has nginx name a public address instead.
	proxy := testserver.Nginx(t, `
		location /public/ { proxy_pass `+f.server.URL+f.prefix+`/; proxy_set_header X-Forwarded-For "$http_x_forwarded_for, 203.0.113.7"; }
		location /office/ { proxy_pass `+f.server.URL+f.prefix+`/; proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for; }`)
	for path, want := range map[string]int{"/public/v1/events": http.StatusForbidden, "/office/v1/events": http.StatusAccepted} {
		r, err := http.NewRequestWithContext(t.Context(), http.MethodPost, proxy+path, strings.NewReader(`{"type":"login"}`))
		require.NoError(t, err)
		r.Header.Set("X-Forwarded-For", "127.0.0.1")
		response, err := f.server.Client().Do(r)
		assert.Equal(t, want, readIngestAnswer(t, response, err).Status, path)
	}
}

func TestWeakAccessDrawsAWarning(t *testing.T) {
	t.Parallel()
	app := newFixture(t, Config{}).app
	loopback := &net.TCPAddr{IP: net.IPv6loopback}
	for want, cfg := range map[string]Config{
		"":                        {Addr: loopback, AdminToken: strings.Repeat("a", 16), IngestToken: strings.Repeat("i", 16)},
		"APP_WORKER_ADMIN_TOKEN":  {Addr: loopback, AdminToken: "s3cret"},
		"APP_WORKER_INGEST_TOKEN": {IngestToken: "s3cret"},
	} {
		var log bytes.Buffer
		cfg.Logger = slog.New(slog.NewTextHandler(&log, nil))
		_, err := New(app, cfg)
		require.NoError(t, err)
		assert.Contains(t, log.String(), want)
		assert.Equal(t, want == "", log.Len() == 0, log.String())
		assert.NotContains(t, log.String(), "s3cret")
	}
}

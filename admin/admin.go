// Package admin serves an app's HTTP routes for operators and for programs in
// other languages: a dashboard, status, Prometheus metrics, control of breakers
// and dead letters, and the ingest of events. docs/admin.md lists them.
package admin

import (
	"cmp"
	"errors"
	"log/slog"
	"net/http"
	"net/url"
	"path"
	"strings"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/internal/operate"
)

// contentSecurityPolicy lets the dashboard load only its own files, and makes
// the browser refuse any attempt to turn a string into markup.
const contentSecurityPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// New returns the handler of all routes. It starts no goroutine and needs no
// closing. To mount it under a prefix, wrap it in [http.StripPrefix].
//
// Browsers' cross-site POST requests are refused, whatever they carry.
func New(app *postlude.App, cfg Config) (http.Handler, error) {
	if app == nil {
		return nil, errors.New("admin: the app is nil")
	}
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	log := cmp.Or(cfg.Logger, slog.Default())
	cfg.warnOfWeakAccess(log)
	s := &server{
		fleet:  operate.Fleet{Runner: app.Runner, Breakers: app.Breakers, Log: log},
		access: newAccess(cfg),
		mux:    http.NewServeMux(),
	}
	read, change, ingest := s.access.mayRead, s.access.mayChange, s.access.mayIngest
	events := newIngest(app, log)
	for _, route := range segmentRoutes {
		s.mux.Handle("POST /v1/"+route, events.serveSegment(route, s.access, cfg.Segment))
	}
	if cfg.Tasks {
		s.mux.Handle("POST /v1/tasks", guard(ingest, events.serveTasks))
		s.mux.Handle("POST /v1/tasks/cancel", guard(ingest, events.serveCancel))
	}
	for pattern, handler := range map[string]http.HandlerFunc{
		"POST /v1/events": guard(ingest, events.ServeHTTP),

		"GET /v1/status":         guard(read, s.serveStatus),
		"GET /v1/history":        guard(read, s.serveHistory),
		"GET /v1/access":         guard(read, s.serveAccess),
		"GET /v1/dead":           guard(read, s.serveDeadLetters),
		"GET /v1/dead/{service}": guard(read, s.serveDeadLetters),
		"GET /metrics":           guard(read, s.serveMetrics),

		"GET /v1/find":                      guard(change, s.serveFind),
		"GET /v1/dead/{service}/{id}":       guard(change, s.serveDeadLetter),
		"POST /v1/dead/retry":               guard(change, s.changeDead(s.fleet.RetryDead)),
		"POST /v1/dead/purge":               guard(change, s.changeDead(s.fleet.PurgeDead)),
		"POST /v1/dead/{service}/retry":     guard(change, s.changeDead(s.fleet.RetryDead)),
		"POST /v1/dead/{service}/purge":     guard(change, s.changeDead(s.fleet.PurgeDead)),
		"POST /v1/breakers/{name}/{action}": guard(change, s.changeBreaker),

		"GET /{$}":           s.serveDashboard,
		"GET /assets/{name}": serveAsset,
		"GET /healthz":       serveHealth,
		"GET /readyz":        s.serveReadiness,
	} {
		s.mux.Handle(pattern, handler)
	}
	return s, nil
}

type server struct {
	fleet     operate.Fleet
	access    *access
	mux       *http.ServeMux
	crossSite http.CrossOriginProtection
}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Content-Security-Policy", contentSecurityPolicy)
	header.Set("Cross-Origin-Resource-Policy", "same-origin")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "same-origin")
	header.Set("Cache-Control", "no-store")

	if s.crossSite.Check(r) != nil {
		writeError(w, http.StatusForbidden, "cross_site", "a page of another origin may not send this request")
		return
	}
	if requested, _, _ := strings.Cut(r.RequestURI, "?"); r.URL.Path == "" && !strings.HasSuffix(requested, "/") {
		// The dashboard's relative links need /prefix/, not /prefix.
		header.Set("Location", "./"+path.Base(requested)+"/")
		w.WriteHeader(http.StatusTemporaryRedirect)
		return
	}
	r = rooted(r)
	// The mux would answer these in plain text, or redirect out of the prefix.
	if p := r.URL.EscapedPath(); p != path.Clean(p) {
		notFound(w, r)
	} else if _, pattern := s.mux.Handler(r); pattern == "" {
		s.noRoute(w, r)
	} else {
		s.mux.ServeHTTP(w, r)
	}
}

// rooted gives back the leading slash that StripPrefix("/prefix/") takes.
func rooted(r *http.Request) *http.Request {
	if strings.HasPrefix(r.URL.Path, "/") {
		return r
	}
	copied := *r
	copied.URL = &url.URL{Path: "/" + r.URL.Path, RawPath: "/" + r.URL.EscapedPath(), RawQuery: r.URL.RawQuery}
	return &copied
}

func (s *server) noRoute(w http.ResponseWriter, r *http.Request) {
	for _, method := range []string{http.MethodPost, http.MethodGet} {
		if _, pattern := s.mux.Handler(&http.Request{Method: method, URL: r.URL}); pattern != "" {
			w.Header().Set("Allow", method)
			writeError(w, http.StatusMethodNotAllowed, "method_not_allowed", "this route takes "+method)
			return
		}
	}
	notFound(w, r)
}

func notFound(w http.ResponseWriter, _ *http.Request) {
	writeError(w, http.StatusNotFound, "not_found", "there is no such route")
}

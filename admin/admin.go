// Package admin serves an app's HTTP routes for operators and for programs in
// other languages: a dashboard, status, Prometheus metrics, control of breakers
// and dead letters, and the ingest of events. docs/admin.md lists them.
//
// The worker serves them. To serve them from a program of your own, mount the handler of [New].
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
	"github.com/postlude-dev/postlude/internal/problem"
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
	h, err := NewHandler(app, cfg)
	if err != nil {
		return nil, err
	}
	return h, nil
}

// NewHandler is [New] for a program that also calls [Handler.Watch] or [Handler.SetTokens].
func NewHandler(app *postlude.App, cfg Config) (*Handler, error) {
	if app == nil {
		return nil, errors.New("admin: the app is nil")
	}
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	log := cmp.Or(cfg.Logger, slog.Default())
	cfg.warnOfWeakAccess(log)
	h := &Handler{
		logged: problem.Set{Log: log},
		fleet:  operate.Fleet{Runner: app.Runner, Breakers: app.Breakers, Log: log},
		access: newAccess(cfg),
		mux:    http.NewServeMux(),
	}
	events := newIngest(app, log, cfg)
	declared, err := declare(app.Breakers, cfg.Breakers)
	if err != nil {
		return nil, err
	}
	calls := &permits{breakers: declared, access: h.access, refusals: &events.refusals}
	read, change, ingest := h.access.mayRead, h.access.mayChange, events.refusals.noting(h.access.mayIngest)
	for _, route := range segmentRoutes {
		h.mux.Handle("POST /v1/"+route, events.serveSegment(route, h.access, cfg.Segment))
	}
	if cfg.Tasks {
		h.mux.Handle("POST /v1/tasks", guard(ingest, events.serveTasks))
		h.mux.Handle("POST /v1/tasks/cancel", guard(ingest, events.serveCancel))
	}
	for pattern, handler := range map[string]http.HandlerFunc{
		"POST /v1/events":                       guard(ingest, events.ServeHTTP),
		"POST /v1/deferred":                     guard(ingest, events.serveDeferred),
		"POST /v1/lookups/{vendor}/{operation}": guard(ingest, events.serveLookup),
		"POST /v1/breakers/{name}/permit":       guard(ingest, calls.servePermit),
		"POST /v1/breakers/{name}/result":       guard(ingest, calls.serveResult),

		"GET /v1/status":         guard(read, h.serveStatus),
		"GET /v1/history":        guard(read, h.serveHistory),
		"GET /v1/samples":        guard(read, h.samples.ServeHTTP),
		"GET /v1/access":         guard(read, h.serveAccess),
		"GET /v1/dead":           guard(read, h.serveDeadLetters),
		"GET /v1/dead/{service}": guard(read, h.serveDeadLetters),
		"GET /metrics":           guard(read, h.serveMetrics),

		"GET /v1/find":                      guard(change, h.serveFind),
		"GET /v1/dead/{service}/{id}":       guard(change, h.serveDeadLetter),
		"POST /v1/forget":                   guard(change, h.serveForget),
		"POST /v1/dead/retry":               guard(change, h.changeDead(h.fleet.RetryDead)),
		"POST /v1/dead/purge":               guard(change, h.changeDead(h.fleet.PurgeDead)),
		"POST /v1/dead/{service}/retry":     guard(change, h.changeDead(h.fleet.RetryDead)),
		"POST /v1/dead/{service}/purge":     guard(change, h.changeDead(h.fleet.PurgeDead)),
		"POST /v1/breakers/{name}/{action}": guard(change, h.changeBreaker),

		"GET /{$}":           h.serveDashboard,
		"GET /assets/{name}": serveAsset,
		"GET /healthz":       serveHealth,
		"GET /readyz":        h.serveReadiness,
	} {
		h.mux.Handle(pattern, handler)
	}
	return h, nil
}

// Handler serves the routes. It is safe for concurrent use.
type Handler struct {
	fleet     operate.Fleet
	access    *access
	mux       *http.ServeMux
	crossSite http.CrossOriginProtection

	samples samples
	logged  problem.Set // only for its log lines
}

// SetTokens replaces [Config.AdminToken] and [Config.IngestToken] for later requests.
func (h *Handler) SetTokens(admin, ingest string) error {
	err := Config{AdminToken: admin, IngestToken: ingest}.validate()
	if err == nil {
		h.access.setTokens(admin, ingest)
	}
	return err
}

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Content-Security-Policy", contentSecurityPolicy)
	header.Set("Cross-Origin-Resource-Policy", "same-origin")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "same-origin")
	header.Set("Cache-Control", "no-store")

	if h.crossSite.Check(r) != nil {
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
	if p := r.URL.EscapedPath(); p != path.Clean(p) && p != javasRoute {
		notFound(w, r)
	} else if _, pattern := h.mux.Handler(r); pattern == "" {
		h.noRoute(w, r)
	} else {
		h.mux.ServeHTTP(w, r)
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

func (h *Handler) noRoute(w http.ResponseWriter, r *http.Request) {
	for _, method := range []string{http.MethodPost, http.MethodGet} {
		if _, pattern := h.mux.Handler(&http.Request{Method: method, URL: r.URL}); pattern != "" {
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

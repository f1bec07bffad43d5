package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
)

// A rule checks a request's access. It returns nil to allow the request.
type rule func(*http.Request) *refusal

// A refusal is the answer to a request that a rule denies.
type refusal struct {
	status  int
	code    string
	message string
}

func (f *refusal) write(w http.ResponseWriter) {
	f.challenge(w)
	writeError(w, f.status, f.code, f.message)
}

func (f *refusal) challenge(w http.ResponseWriter) {
	if f.status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", `Bearer realm="postlude"`)
	}
}

// guard passes a request to next only if the rule allows it.
func guard(allow rule, next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if refused := allow(r); refused != nil {
			refused.write(w)
			return
		}
		next(w, r)
	}
}

// access holds the rules for reading, for posting events and for making changes.
type access struct {
	admin, ingest atomic.Pointer[token]
	loopback      bool
	identify      func(*http.Request) (User, bool)
}

func newAccess(cfg Config) *access {
	addr, ok := cfg.Addr.(*net.TCPAddr)
	a := &access{
		loopback: ok && addr.IP.IsLoopback(),
		identify: cfg.Identify,
	}
	if a.identify == nil {
		a.identify = func(*http.Request) (User, bool) { return User{}, false }
	}
	a.setTokens(cfg.AdminToken, cfg.IngestToken)
	return a
}

func (a *access) setTokens(admin, ingest string) {
	a.admin.Store(newToken("admin", "APP_WORKER_ADMIN_TOKEN", admin))
	a.ingest.Store(newToken("ingest", "APP_WORKER_INGEST_TOKEN", ingest))
}

func (a *access) mayRead(r *http.Request) *refusal {
	if _, known := a.identify(r); known {
		return nil
	}
	return a.tokenOrLoopback(a.admin.Load(), r)
}

func (a *access) mayIngest(r *http.Request) *refusal {
	t := a.ingest.Load()
	if refused := a.tokenOrLoopback(t, r); refused != nil || t.set {
		return refused
	}
	if forwardedFromOutside(r.Header) {
		return &refusal{http.StatusForbidden, "forwarded", "a proxy forwarded this request from a public address; set " + t.variable + " and send that token"}
	}
	return nil
}

func (a *access) mayChange(r *http.Request) *refusal {
	user, known := a.identify(r)
	switch {
	case known && user.Admin:
		return nil
	case known && !a.admin.Load().set:
		return &refusal{http.StatusForbidden, "forbidden", "your account may only read"}
	default:
		return a.admin.Load().check(r)
	}
}

// who names the sender of an allowed change, for the audit log.
func (a *access) who(r *http.Request) string {
	if user, known := a.identify(r); known && user.Name != "" {
		return user.Name
	}
	return "admin at " + hostname(r.RemoteAddr)
}

func (a *access) tokenOrLoopback(t *token, r *http.Request) *refusal {
	if t.set || !a.loopback {
		return t.check(r)
	}
	// DNS rebinding: a web page can resolve its own host name to 127.0.0.1 and
	// then call this listener. The Host header of such a call shows that.
	if !isLoopbackName(hostname(r.Host)) {
		return &refusal{http.StatusForbidden, "bad_host", "without a token this route answers only as localhost or a loopback address; set " + t.variable + " to use another name"}
	}
	return nil
}

func hostname(hostPort string) string {
	return (&url.URL{Host: hostPort}).Hostname()
}

func isLoopbackName(host string) bool {
	addr, err := netip.ParseAddr(host)
	return err == nil && addr.IsLoopback() || strings.EqualFold(host, "localhost")
}

// A token is kept as its digest, so that a comparison takes the same time
// whatever the length and content of a guess.
type token struct {
	name, variable string
	set            bool
	digest         [sha256.Size]byte
}

func newToken(name, variable, secret string) *token {
	return &token{name: name, variable: variable, set: secret != "", digest: sha256.Sum256([]byte(secret))}
}

func (t *token) check(r *http.Request) *refusal {
	if !t.set {
		return &refusal{http.StatusForbidden, "route_off", "this route is off until the " + t.name + " token is set (" + t.variable + " for the worker)"}
	}
	scheme, guess, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	digest := sha256.Sum256([]byte(strings.TrimSpace(guess)))
	if subtle.ConstantTimeCompare(digest[:], t.digest[:]) != 1 || !strings.EqualFold(scheme, "Bearer") {
		return &refusal{http.StatusUnauthorized, "unauthorized", "send the " + t.name + " token as Authorization: Bearer"}
	}
	return nil
}

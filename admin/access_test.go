package admin

import (
	"net"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/operate"
)

// everywhere is what a listener on all addresses reports. The tests' own stay on loopback.
var everywhere = &net.TCPAddr{IP: net.IPv6unspecified, Port: 8480}

var (
	openRoutes   = []string{"GET /healthz", "GET /readyz", "GET /assets/main.js"}
	readRoutes   = []string{"GET /", "GET /metrics", "GET /v1/status", "GET /v1/history", "GET /v1/access", "GET /v1/dead", "GET /v1/dead/mail"}
	ingestRoutes = []string{"POST /v1/events"}
	adminRoutes  = []string{
		"POST /v1/breakers/mail/open", "POST /v1/breakers/mail/close", "POST /v1/breakers/mail/release", "POST /v1/breakers/mail/reset",
		"POST /v1/dead/retry?all=true", "POST /v1/dead/purge?all=true", "POST /v1/dead/mail/retry?all=true", "POST /v1/dead/mail/purge?all=true",
		"GET /v1/dead/mail/1",
	}
)

// assertAccess checks that each route refuses with code, or lets in if code is empty.
func (f *fixture) assertAccess(routes []string, code string, headers ...string) {
	f.t.Helper()
	for _, route := range routes {
		a := f.send(route, "", headers...)
		switch code {
		case "":
			assert.NotContains(f.t, []int{http.StatusUnauthorized, http.StatusForbidden}, a.status, route)
			assert.NotContains(f.t, a.body, "no such route", route)
		case "unauthorized":
			assertError(f.t, a, http.StatusUnauthorized, code)
			assert.Contains(f.t, a.header.Get("WWW-Authenticate"), "Bearer")
		default:
			assertError(f.t, a, http.StatusForbidden, code)
		}
	}
}

func TestAccessByAddressAndToken(t *testing.T) {
	t.Parallel()
	const in, off, denied = "", "route_off", "unauthorized"
	both := Config{AdminToken: adminToken, IngestToken: ingestToken, Addr: everywhere}
	for name, tc := range map[string]struct {
		cfg                  Config
		header               string
		read, ingest, change string
	}{
		"loopback, no tokens":          {Config{}, "Accept: */*", in, in, off},
		"loopback, an empty token":     {Config{}, bearer(""), in, in, off},
		"loopback, admin token set":    {Config{AdminToken: adminToken}, "Accept: */*", denied, in, denied},
		"loopback, ingest token set":   {Config{IngestToken: ingestToken}, "Accept: */*", in, denied, off},
		"loopback, as localhost":       {Config{}, "Host: localhost:8480", in, in, off},
		"loopback, as ::1":             {Config{}, "Host: [::1]:8480", in, in, off},
		"loopback, under another name": {Config{}, "Host: localhost.shop.example", "bad_host", "bad_host", off},
		"elsewhere, no tokens":         {Config{Addr: everywhere}, bearer(adminToken), off, off, off},
		"elsewhere, no ingest token":   {Config{Addr: everywhere, AdminToken: adminToken}, bearer(adminToken), in, off, in},
		"nothing sent":                 {both, "Accept: */*", denied, denied, denied},
		"admin token":                  {both, bearer(adminToken), in, denied, in},
		"ingest token":                 {both, bearer(ingestToken), denied, in, denied},
		"part of the token":            {both, bearer(adminToken[:10]), denied, denied, denied},
		"scheme in lower case":         {both, "Authorization: bearer " + adminToken, in, denied, in},
		"another scheme":               {both, "Authorization: Basic " + adminToken, denied, denied, denied},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t, tc.cfg)
			f.service("mail")
			f.assertAccess(openRoutes, in, tc.header)
			f.assertAccess(readRoutes, tc.read, tc.header)
			f.assertAccess(ingestRoutes, tc.ingest, tc.header)
			f.assertAccess(adminRoutes, tc.change, tc.header)
			f.assertAccess([]string{"GET /v1/find?q=1"}, tc.change, tc.header)
			if tc.change != in {
				assert.Empty(t, f.audit())
			}
		})
	}
}

func TestATokenWorksUnderAnyHostName(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken})
	f.assertAccess([]string{"GET /v1/status"}, "", "Host: ops.shop.example", bearer(adminToken))
}

func identifyByCookie(r *http.Request) (User, bool) {
	cookie, err := r.Cookie("user")
	if err != nil {
		return User{}, false
	}
	return User{Name: cookie.Value, Admin: cookie.Value == "owner"}, true
}

func TestAnAppsOwnSignIn(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{Addr: everywhere, Identify: identifyByCookie})
	f.service("mail")

	f.assertAccess(readRoutes, "route_off")
	f.assertAccess(readRoutes, "", "Cookie: user=viewer")
	f.assertAccess(adminRoutes, "forbidden", "Cookie: user=viewer")
	f.assertAccess(ingestRoutes, "route_off", "Cookie: user=owner")
	require.Empty(t, f.audit())

	f.assertAccess(adminRoutes, "", "Cookie: user=owner")
	assert.Equal(t, auditLine{Msg: "breaker changed by hand", Breaker: "mail", Reason: "forced_open", Who: "owner"}, f.audit()[0])
}

func TestCrossSiteRequestsChangeNothing(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken, Identify: identifyByCookie})
	mail := f.service("mail").kill("no", "a")
	posts := append([]string{"POST /v1/events"}, adminRoutes[:len(adminRoutes)-1]...)

	for _, from := range []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site", "Origin: https://other.example"} {
		f.assertAccess(posts, "cross_site", from, "Cookie: user=owner", bearer(adminToken))
	}
	assert.Empty(t, f.audit())
	mail.await(0, 0, 1)
	f.assertAccess(adminRoutes, "", "Sec-Fetch-Site: same-origin", "Cookie: user=owner")
}

func TestABrowserWithoutTheTokenGetsTheForm(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken})
	a := f.send("GET /", "", "Accept: text/html")
	assert.Equal(t, http.StatusUnauthorized, a.status)
	assert.Contains(t, a.body, `id="token"`)
	assert.Contains(t, a.header.Get("Content-Security-Policy"), "default-src 'none'")
}

func TestBadConfig(t *testing.T) {
	t.Parallel()
	app := newFixture(t, Config{}).app
	for want, cfg := range map[string]Config{
		"must differ":                    {AdminToken: "s3cret", IngestToken: "s3cret"},
		"admin token must be printable":  {AdminToken: "s3cret\n"},
		"ingest token must be printable": {IngestToken: "s3cret word"},
	} {
		_, err := New(app, cfg)
		require.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), "s3cret")
	}
	_, err := New(nil, Config{})
	require.ErrorContains(t, err, "the app is nil")
}

func TestMounting(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{})
	f.service("a/b")
	routes, err := New(f.app, Config{AdminToken: adminToken})
	require.NoError(t, err)
	get := func(prefix, path string) answer {
		r, w := httptest.NewRequestWithContext(t.Context(), http.MethodGet, path, nil), httptest.NewRecorder()
		r.Header.Set("Authorization", "Bearer "+adminToken)
		http.StripPrefix(prefix, routes).ServeHTTP(w, r)
		return answer{w.Code, w.Header(), w.Body.String()}
	}

	for prefix, root := range map[string]string{"": "/", "/in/ops": "/in/ops/", "/in/ops/": "/in/ops/"} {
		assert.Contains(t, get(prefix, root).body, "<title>Postlude", prefix)
		assert.Empty(t, decoded[operate.Page](t, get(prefix, root+"v1/dead/a%2Fb")).Letters, prefix)
		assertError(t, get(prefix, root+"v1//status"), http.StatusNotFound, "not_found")
		assertError(t, get(prefix, root+"assets/none.js"), http.StatusNotFound, "not_found")
		assertError(t, get(prefix, root+"v1/events"), http.StatusMethodNotAllowed, "method_not_allowed")
	}
	assert.Equal(t, "./ops/", get("/in/ops", "/in/ops").header.Get("Location"))
}

package admin

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/operate"
)

const (
	asForm     = "Content-Type: application/x-www-form-urlencoded"
	adminsName = "admin at 127.0.0.1"
)

func TestBreakerActions(t *testing.T) {
	t.Parallel()
	const name = "api.example/v1 ü?"
	f := newFixture(t, Config{AdminToken: adminToken})
	b, err := f.app.Breakers.Get(name)
	require.NoError(t, err)

	for i, step := range []struct {
		action string
		reason breaker.Reason
		state  breaker.State
		forced bool
	}{
		{"open", breaker.ReasonForcedOpen, breaker.Open, true},
		{"release", breaker.ReasonReleased, breaker.Closed, false},
		{"close", breaker.ReasonForcedClosed, breaker.Closed, true},
		{"reset", breaker.ReasonReset, breaker.Closed, false},
	} {
		status := decoded[breaker.Status](t, f.send("POST /v1/breakers/"+url.PathEscape(name)+"/"+step.action, "why=a+drill", asForm, bearer(adminToken)))
		assert.Equal(t, step.state, status.State)
		assert.Equal(t, step.forced, status.Forced)
		assert.Equal(t, step.forced, b.Status().Forced)
		assert.Equal(t, auditLine{Msg: "breaker changed by hand", Breaker: name, Reason: string(step.reason), Who: adminsName, Why: "a drill"}, f.audit()[i])

		latest := decoded[struct{ Transitions []breaker.Transition }](t, f.asAdmin("GET /v1/history")).Transitions[0]
		assert.Equal(t, step.reason, latest.Reason)
		assert.Equal(t, adminsName, latest.Who)
	}
}

func TestBreakerMistakes(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken})
	f.service("mail")

	assertError(t, f.asAdmin("POST /v1/breakers/mial/open"), http.StatusNotFound, "not_found")
	assertError(t, f.asAdmin("POST /v1/breakers/mail/shut"), http.StatusNotFound, "not_found")
	assertError(t, f.asAdmin("POST /v1/breakers/mail/open?why="+strings.Repeat("x", 1001)), http.StatusBadRequest, "invalid")
	assertError(t, f.asAdmin("GET /v1/breakers/mail/open"), http.StatusMethodNotAllowed, "method_not_allowed")
	assert.NotContains(t, f.asAdmin("GET /v1/status").body, "mial", "a typo must not create a breaker")
	assert.Empty(t, f.audit())

	disabled := newFixture(t, Config{AdminToken: adminToken}, func(cfg *config.Config) { cfg.Breakers.Disabled = true })
	disabled.service("mail")
	assertError(t, disabled.asAdmin("POST /v1/breakers/mail/open"), http.StatusBadRequest, "invalid")
}

func TestRetryAndPurge(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken})
	mail, sms := f.service("mail").kill("no", "a", "b", "c"), f.service("sms").kill("no", "d", "e")
	id := decoded[operate.Page](t, f.asAdmin("GET /v1/dead/mail")).Letters[1].ID

	assert.JSONEq(t, `{"count":1}`, f.asAdmin("POST /v1/dead/retry?why=fixed&id="+id).body)
	mail.await(1, 0, 2)
	assertError(t, f.asAdmin("POST /v1/dead/retry?id="+id), http.StatusNotFound, "not_found")
	assert.JSONEq(t, `{"count":2}`, f.asAdmin("POST /v1/dead/sms/purge?all=true").body)
	sms.await(0, 0, 0)
	assert.JSONEq(t, `{"count":2}`, f.asAdmin("POST /v1/dead/retry?all=true").body)
	mail.await(3, 0, 0)

	const msg = "dead letters changed by hand"
	assert.Equal(t, []auditLine{
		{Msg: msg, Service: "mail", Action: "retry", Count: 1, Who: adminsName, Why: "fixed"},
		{Msg: msg, Service: "sms", Action: "purge", Count: 2, Who: adminsName},
		{Msg: msg, Service: "mail", Action: "retry", Count: 2, Who: adminsName},
	}, f.audit())
}

func TestAMistakeNeverPurgesEverything(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken})
	mail := f.service("mail").kill("no", "a")

	for _, query := range []string{"", "ids=1", "all=false", "all=true&id=1", "id=%zz"} {
		assertError(t, f.asAdmin("POST /v1/dead/purge?"+query), http.StatusBadRequest, "invalid")
	}
	assertError(t, f.send("POST /v1/dead/purge", `{"id":"1"}`, "Content-Type: application/json", bearer(adminToken)), http.StatusBadRequest, "invalid")
	assertError(t, f.asAdmin("POST /v1/dead/purge?id="), http.StatusNotFound, "not_found")
	assertError(t, f.asAdmin("POST /v1/dead/mial/purge?all=true"), http.StatusNotFound, "not_found")
	mail.await(0, 0, 1)
}

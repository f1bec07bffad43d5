package admin

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/operate"
)

type permitAnswer struct {
	Permit string
	Probe  bool
}

// A guardedFleet is workers that share the breakers payment and shipping, and a clock.
type guardedFleet struct {
	workers [2]*fixture
	ahead   atomic.Int64
}

func newGuardedFleet(t *testing.T, settings breaker.Settings) *guardedFleet {
	t.Helper()
	g, store := &guardedFleet{}, breaker.NewMemoryStore()
	for i := range g.workers {
		g.workers[i] = newFixture(t, Config{AdminToken: adminToken, IngestToken: ingestToken, Breakers: []string{"payment", "shipping"}}, func(c *config.Config) {
			c.Breakers.Store, c.Breakers.Settings = store, func(string) (breaker.Settings, error) { return settings, nil }
			c.Breakers.Now = func() time.Time { return time.Now().Add(time.Duration(g.ahead.Load())) }
		})
	}
	return g
}

func (f *fixture) askPermit() answer {
	return f.send("POST /v1/breakers/payment/permit", "", bearer(ingestToken))
}

func (f *fixture) permit() permitAnswer { return decoded[permitAnswer](f.t, f.askPermit()) }

func (f *fixture) report(p permitAnswer, result string) {
	f.t.Helper()
	a := f.send("POST /v1/breakers/payment/result", fmt.Sprintf(`{"permit":%q,%s}`, p.Permit, result), bearer(ingestToken))
	require.Equal(f.t, http.StatusNoContent, a.status, a.body)
}

func (f *fixture) payment() *breaker.Status {
	return decoded[operate.Status](f.t, f.asAdmin("GET /v1/status")).Services["payment"].Breaker
}

func TestPermitsGiveTheFleetOneProbe(t *testing.T) {
	t.Parallel()
	g := newGuardedFleet(t, breaker.Settings{Cooldown: time.Hour})
	a, b := g.workers[0], g.workers[1]
	require.Equal(t, breaker.Closed, a.payment().State, "it has a card before its first call")
	for range 3 {
		b.report(a.permit(), `"outcome":"failure"`)
	}
	refused := b.askPermit()
	assertError(t, refused, http.StatusServiceUnavailable, "CIRCUIT-OPEN")
	assert.Regexp(t, `^3[56]\d\d$`, refused.header.Get("Retry-After"))

	require.Equal(t, breaker.Open, a.payment().State)
	g.ahead.Add(int64(time.Hour))
	lost := a.permit()
	assert.True(t, lost.Probe)
	assertError(t, b.askPermit(), http.StatusServiceUnavailable, "CIRCUIT-OPEN")

	g.ahead.Add(int64(time.Hour + time.Second))
	probe := a.permit()
	b.report(lost, `"outcome":"success"`)
	assert.Equal(t, breaker.HalfOpen, a.payment().State, "a probe that has expired decides nothing")
	b.report(probe, `"status":200`)
	assert.Equal(t, breaker.Closed, a.payment().State)
}

func TestHowAResultCounts(t *testing.T) {
	t.Parallel()
	g := newGuardedFleet(t, breaker.Settings{Threshold: 99, SlowCall: time.Hour, FailureStatusCodes: []int{409, 503}})
	f := g.workers[0]
	for _, step := range []struct {
		result   string
		took     time.Duration
		failures int
	}{
		{`"outcome":"failure"`, 0, 1}, {`"outcome":"neutral"`, 0, 1}, {`"status":409`, 0, 2},
		{`"outcome":"success"`, 2 * time.Hour, 1}, // The earlier failures have expired meanwhile.
		{`"status":402`, 0, 0},
	} {
		p := f.permit()
		g.ahead.Add(int64(step.took))
		f.report(p, step.result)
		assert.Equal(t, step.failures, f.payment().Failures, step.result)
	}
	p := f.permit()
	for range 3 {
		f.report(p, `"outcome":"failure"`)
	}
	assert.Equal(t, 1, f.payment().Failures, "a repeated report counts once")
}

func TestPermitsAreOnlyForDeclaredBreakers(t *testing.T) {
	t.Parallel()
	f := newGuardedFleet(t, breaker.Settings{Threshold: 1}).workers[0]
	f.service("crm")
	assertError(t, f.send("POST /v1/breakers/crm/permit", "", bearer(ingestToken)), http.StatusNotFound, "not_found")
	assertError(t, f.send("POST /v1/breakers/payment/permit", ""), http.StatusUnauthorized, "unauthorized")
	assertError(t, f.send("POST /v1/breakers/payment/open", "", bearer(ingestToken)), http.StatusUnauthorized, "unauthorized")

	permit := f.permit().Permit
	for _, c := range []struct{ name, body, code string }{
		{"shipping", `{"permit":"` + permit + `","outcome":"failure"}`, "invalid_permit"},
		{"payment", `{"permit":"` + strings.Replace(permit, "false", "true", 1) + `","outcome":"failure"}`, "invalid_permit"},
		{"payment", `{"outcome":"failure"}`, "invalid_permit"},
		{"payment", `{"permit":"` + permit + `"}`, "invalid"},
		{"payment", `{"permit":"` + permit + `","status":7}`, "invalid"},
		{"payment", `failure`, "invalid"},
	} {
		assertError(t, f.send("POST /v1/breakers/"+c.name+"/result", c.body, bearer(ingestToken)), http.StatusBadRequest, c.code)
	}
	assert.Equal(t, breaker.Closed, f.payment().State)
}

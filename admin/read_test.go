package admin

import (
	"context"
	"errors"
	"net/http"
	"regexp"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/runner"
)

// outage leaves the service mail with a dead letter, two tasks delivered, its
// breaker open and one task queued.
func (f *fixture) outage() {
	f.t.Helper()
	mail := f.service("mail").kill("no such list", "bad")
	mail.submit("a", "b")
	mail.await(2, 0, 1)
	mail.answerWith(errors.New("HTTP 503"))
	mail.submit("c")
	mail.await(2, 1, 1)
}

func TestStatusDocument(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{})
	f.outage()
	_, err := f.app.Breakers.Get("payment-api")
	require.NoError(t, err)

	body := f.send("GET /v1/status", "").body
	body = regexp.MustCompile(`"\d{4}-[\d\-T:.]+Z"`).ReplaceAllString(body, `"TIME"`)
	body = regexp.MustCompile(`"(opensFor|bytes)":[1-9][\d.]*`).ReplaceAllString(body, `"$1":1`)
	body = regexp.MustCompile(`"name":"[^"]* \(pid \d+\)"`).ReplaceAllString(body, `"name":"PROCESS"`)
	assert.JSONEq(t, `{
		"time": "TIME",
		"processes": [{"name": "PROCESS", "version": "devel", "started": "TIME", "sends": ["mail"]}],
		"store": {"kind": "sqlite", "degraded": false},
		"problems": [{
			"code": "dead_letters", "service": "mail", "needsAction": true,
			"message": "tasks have become dead letters, 1 in all; the latest as rejected: no such list",
			"fix": "Correct the cause, and run: worker dead retry mail. To give them up, run: worker dead purge mail"
		}, {
			"code": "breaker_open", "service": "mail", "needsAction": false,
			"message": "the service is down, so its breaker is open; the last error was: HTTP 503", "fix": "Wait. Queued tasks are sent when a probe succeeds."
		}],
		"services": {
			"mail": {
				"breaker": {"state": "open", "failures": 1, "lastFailure": "TIME", "opensFor": 1, "cooldown": 600, "openedAt": "TIME"},
				"downSince": "TIME",
				"tasks": {"accepted": 4, "inFlight": 0, "delivered": 2, "queued": 1, "dead": 1, "dropped": 0},
				"failed": 1,
				"backlog": {"bytes": 1, "oldest": "TIME"},
				"lastError": {"message": "HTTP 503", "at": "TIME"},
				"reasons": {"dead": {"rejected": 1}}
			},
			"payment-api": {"breaker": {"state": "closed", "failures": 0, "lastFailure": null, "opensFor": 0, "cooldown": 600}}
		}}`, body)
	for _, route := range []string{"GET /healthz", "GET /readyz"} {
		assert.Equal(t, http.StatusOK, f.send(route, "").status, "%s in a vendor's outage", route)
	}
}

func TestDownSinceOutlastsFailedProbes(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{}, func(cfg *config.Config) {
		cfg.Breakers.Settings = func(string) (breaker.Settings, error) {
			return breaker.Settings{Threshold: 1, Cooldown: 10 * time.Millisecond}, nil
		}
	})
	b, err := f.app.Breakers.Get("api")
	require.NoError(t, err)
	fail := func() {
		down := errors.New("down")
		require.Eventually(t, func() bool {
			return errors.Is(b.Do(t.Context(), func(context.Context) error { return down }), down)
		}, patience, glance)
	}
	fail()
	require.NoError(t, b.Reset(t.Context(), "test", "an earlier outage does not count"))
	fail()
	tripped := b.Status().OpenedAt
	fail()
	fail()

	api := decoded[operate.Status](t, f.send("GET /v1/status", "")).Services["api"]
	assert.WithinDuration(t, tripped, api.DownSince, time.Millisecond)
	assert.Greater(t, api.Breaker.OpenedAt, api.DownSince)
}

func TestDeadLettersComeInPagesWithoutPayloads(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken})
	assert.JSONEq(t, `{"letters":[]}`, f.asAdmin("GET /v1/dead").body)
	f.service("mail").kill("no such list", "eleni@mail.example", "b", "c")
	f.service("sms").kill("no such number", "d", "e")

	var letters []runner.DeadLetter
	for after := ""; ; {
		page := decoded[operate.Page](t, f.asAdmin("GET /v1/dead?limit=2&after="+after))
		letters = append(letters, page.Letters...)
		if after = page.Next; after == "" {
			break
		}
	}
	var services, payloads []string
	for _, l := range letters {
		assert.Nil(t, l.Payload)
		services = append(services, l.Service)
		payloads = append(payloads, string(decoded[runner.DeadLetter](t, f.asAdmin("GET /v1/dead/"+l.Service+"/"+l.ID)).Payload))
	}
	assert.Equal(t, []string{"sms", "sms", "mail", "mail", "mail"}, services)
	assert.ElementsMatch(t, []string{`"eleni@mail.example"`, `"b"`, `"c"`, `"d"`, `"e"`}, payloads)
	assert.Len(t, decoded[operate.Page](t, f.asAdmin("GET /v1/dead/sms")).Letters, 2)

	assertError(t, f.asAdmin("GET /v1/dead/mail/"+letters[0].ID), http.StatusNotFound, "not_found")
	assertError(t, f.asAdmin("GET /v1/dead/mial"), http.StatusNotFound, "not_found")
	for _, limit := range []string{"0", "-1", "1001", "many"} {
		assertError(t, f.asAdmin("GET /v1/dead?limit="+limit), http.StatusBadRequest, "invalid")
	}
}

func TestWhileRedisIsUnavailable(t *testing.T) {
	t.Parallel()
	redis := testserver.Redis(t)
	f := newFixture(t, Config{AdminToken: adminToken}, func(cfg *config.Config) {
		cfg.RedisURL, cfg.Breakers.StoreTimeout = redis.URL(), time.Second
	})
	f.service("mail").kill("no", "a")
	assert.Contains(t, f.asAdmin("GET /metrics").body, `postlude_dead_letters{service="mail"} 1`)
	redis.Kill()

	assert.Equal(t, operate.Store{Kind: "redis", Degraded: true, QueueDegraded: true, BreakersDegraded: true, Stale: true, QueueStale: true},
		decoded[operate.Status](t, f.asAdmin("GET /v1/status")).Store)
	metrics := f.asAdmin("GET /metrics").body
	assert.Contains(t, metrics, `postlude_store_degraded{store="queue"} 1`)
	assert.NotContains(t, metrics, `service="mail"`, "one process's figures must not pass for the fleet's")
	assertError(t, f.asAdmin("GET /v1/dead"), http.StatusServiceUnavailable, "unavailable")
	assertError(t, f.asAdmin("POST /v1/breakers/mail/open"), http.StatusServiceUnavailable, "unavailable")
	assert.Equal(t, http.StatusOK, f.send("GET /readyz", "").status)
}

package manago_test

import (
	"context"
	"net/http"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/integrations"
	"github.com/postlude-dev/postlude/integrations/manago"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
	"github.com/postlude-dev/postlude/runner"
)

const (
	eleni     = "eleni@mail.example"
	someID    = "3f2b8c1e-7a4d-4e5f-9b6a-0c1d2e3f4a5b"
	unknownID = "00000000-0000-0000-0000-000000000000" // the fake refuses it
	accepted  = `{"success":true,"message":[],"contactId":"c-1","eventId":"e-1"}`

	// demoAccount is the JSON of demoConfig, less the time.
	demoAccount = `"clientId":"demo-client","apiKey":"demo-key","sha":"e60b1154468ed7e23d78a1a9f31abca299205a25","owner":"crm@shop.example"`
)

var moment = time.UnixMilli(1790000000000)

func demoConfig(url string) manago.Config {
	return manago.Config{
		URL: url, ClientID: "demo-client", APIKey: "demo-key", APISecret: "demo-secret", Owner: "crm@shop.example",
		Location: "shop_gr", LookupTimeout: time.Minute,
	}
}

func sandboxConfig(s *sandbox.Sandbox) manago.Config {
	env := s.Env()
	return manago.Config{
		URL: env["APP_MANAGO_URL"], ClientID: env["APP_MANAGO_CLIENT_ID"], APISecret: env["APP_MANAGO_API_SECRET"],
		Owner: env["APP_MANAGO_OWNER"], Location: env["APP_MANAGO_LOCATION"], LookupTimeout: time.Minute,
	}
}

var requestTime = regexp.MustCompile(`"requestTime":(\d+),`)

// assertSent checks a request of the demo account. fields is the rest of its body.
func assertSent(t *testing.T, got vendortest.Request, path, fields string) {
	t.Helper()
	assert.Equal(t, "POST "+path, got.Line)
	assert.Equal(t, "application/json", got.Header.Get("Accept"))
	assert.Equal(t, "application/json;charset=UTF-8", got.Header.Get("Content-Type"))
	assert.JSONEq(t, "{"+demoAccount+","+fields+"}", requestTime.ReplaceAllString(got.Body, ""))

	match := requestTime.FindStringSubmatch(got.Body)
	require.NotNil(t, match)
	millis, err := strconv.ParseInt(match[1], 10, 64)
	require.NoError(t, err)
	assert.WithinDuration(t, time.Now(), time.UnixMilli(millis), 10*time.Minute)
}

func TestSignatureMatchesTheVector(t *testing.T) {
	t.Parallel()
	vendor := vendortest.Record(t, `{"success":true,"message":[],"result":true,"contactId":"c-1"}`)
	c, _ := underTest.Start(t, demoConfig(vendor.URL+"/api/"))
	assert.Equal(t, integrations.Answer[manago.ContactMatch]{Value: manago.ContactMatch{Found: true, ID: "c-1"}}, c.HasContact(t.Context(), eleni))
	assertSent(t, vendor.Requests()[0], "/api/contact/hasContact", `"email":"eleni@mail.example"`)
}

func TestRefusalsAreReadUnderAnyStatus(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		status int
		body   string
		waits  bool // behind the open breaker; otherwise it is a dead letter
		says   string
	}{
		"not authenticated":      {200, `{"success":false,"message":["Not authenticated"]}`, true, "credentials refused"},
		"user not authenticated": {400, `{"success":false,"message":["User not authenticated"]}`, true, "credentials refused"},
		"message as a string":    {200, `{"success":false,"message":"Not authenticated"}`, true, "credentials refused"},
		"unknown owner":          {200, `{"success":false,"message":["Unknown owner"]}`, true, "credentials refused"},
		"own outage":             {200, `{"success":false,"message":["Internal error"]}`, true, "not successful"},
		"no reason":              {200, `{"success":false,"message":[]}`, true, "not successful"},
		"no flag":                {200, `{}`, true, `no "success"`},
		"a page":                 {200, `<html>`, true, "not the JSON expected"},
		"server error":           {500, `oops`, true, "server error"},
		"bad payload":            {200, `{"success":false,"message":["Specified loyalty program is inactive"]}`, false, "program is inactive"},
		"bad address":            {200, `{"success":false,"message":["Bad: owner@mail.example"]}`, false, "Bad: [redacted]"},
		"bad request":            {400, `{"success":false,"message":["Bad value"]}`, false, "HTTP 400: rejected"},
		"not Manago's refusal":   {400, ``, true, "HTTP 400: the answer is not a known refusal"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, rig := underTest.Start(t, demoConfig(vendortest.Answering(t, tc.status, tc.body)))
			status := rig.Run(func(ctx context.Context) { require.NoError(t, c.UpsertContact(ctx, manago.Contact{Email: eleni})) })
			if tc.waits {
				assert.Equal(t, runner.Counts{Accepted: 1, Queued: 1}, status.Tasks)
				assert.Equal(t, breaker.Open, rig.Breaker.Status().State)
				assert.Contains(t, status.LastError, tc.says)
				return
			}
			require.Equal(t, runner.Counts{Accepted: 1, Dead: 1}, status.Tasks)
			assert.Equal(t, breaker.Closed, rig.Breaker.Status().State)
			assert.Contains(t, rig.DeadLetters()[0].Message, tc.says)
		})
	}
}

func TestEchoedCredentialsStayOutOfErrors(t *testing.T) {
	t.Parallel()
	echo := `{"message":["demo-key e60b1154468ed7e23d78a1a9f31abca299205a25 demo-secret eleni@mail.example"]}`
	c, _ := underTest.Start(t, demoConfig(vendortest.Answering(t, http.StatusInternalServerError, echo)))
	require.EqualError(t, c.HasContact(t.Context(), eleni).Err,
		"manago: HTTP 500: server error: [redacted] [redacted] [redacted] [redacted]")
}

func TestStoredTasksKeepTheirFormat(t *testing.T) {
	t.Parallel()
	backlog := vendortest.NewBacklog(t, manago.Service)
	backlog.Pin("testdata/tasks-v1.json", func(r *runner.Runner) {
		c, ctx := underTest.Client(t, r, manago.Config{Enabled: true}), t.Context()
		assert.Equal(t, "no_credentials", c.MostPurchased(ctx).Skipped)
		purchase := vendortest.Purchase()
		purchase.Time = time.UnixMilli(1700000000000)
		require.NoError(t, c.Track(ctx, vendortest.Prepare(t, purchase)))
		require.NoError(t, c.UpsertContact(ctx, manago.Contact{
			Email: eleni, NewEmail: "new@mail.example", Fax: "1", Company: "Cups", State: manago.StatePartner,
			Address: manago.Address{Street: "Ermou 1"}, Birthday: "02-29",
			Tags: []string{"A"}, RemoveTags: []string{"B"}, Properties: map[string]string{"size": "M"}, Async: true,
		}))
		require.NoError(t, c.UpsertContact(ctx, manago.Contact{
			Email: eleni, EmailSubscription: manago.OptIn, DoubleOptIn: true, PhoneSubscription: manago.OptOut,
			NamedConsents: []manago.NamedConsent{{Name: "NEWS", OptOut: true, Time: purchase.Time, IP: "192.0.2.7", DescriptionID: 3}},
		}))
		require.NoError(t, c.ReportEvent(ctx, manago.Event{
			Type: manago.EventCart, ContactID: someID, CartID: someID, Time: purchase.Time, Location: "b2b", Description: "d", ShopDomain: "shop.example",
		}))
	})

	s := vendortest.Sandbox(t)
	status := backlog.Work(func(r *runner.Runner) { underTest.Client(t, r, sandboxConfig(s)) })
	assert.EqualValues(t, 6, status.Tasks.Delivered)
	assert.Equal(t, 5, s.Manago.Contacts.Total())
	assert.Equal(t, 2, s.Manago.Events.Total())
	assert.Empty(t, s.Problems())
}

package manago_test

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/manago"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
	"github.com/postlude-dev/postlude/runner"
)

func TestContactTravelsAsDataAndEachConsent(t *testing.T) {
	t.Parallel()
	vendor := vendortest.Record(t, accepted)
	c, rig := underTest.Start(t, demoConfig(vendor.URL))
	rig.Run(func(ctx context.Context) {
		require.NoError(t, c.UpsertContact(ctx, manago.Contact{
			Email: eleni, Name: "Eleni K", EmailSubscription: manago.OptIn,
			NamedConsents: []manago.NamedConsent{{Name: "NEWS", Accepted: true, Time: moment, IP: "192.0.2.7"}},
		}))
	})

	sent := vendor.Requests()
	require.Len(t, sent, 3)
	with := func(text string) vendortest.Request {
		i := slices.IndexFunc(sent, func(r vendortest.Request) bool { return strings.Contains(r.Body, text) })
		require.NotEqual(t, -1, i, text)
		return sent[i]
	}
	const path, others = "/api/contact/upsert", `"forceOptOut":false,"forcePhoneOptIn":false,"forcePhoneOptOut":false`
	assertSent(t, with(`K"},"forceOptIn":false`), path,
		`"contact":{"email":"eleni@mail.example","name":"Eleni K"},"forceOptIn":false,`+others)
	assertSent(t, with(`"forceOptIn":true`), path,
		`"contact":{"email":"eleni@mail.example","name":"Eleni K"},"forceOptIn":true,"useApiDoubleOptIn":false,`+others)
	assertSent(t, with("NEWS"), path, `"contact":{"email":"eleni@mail.example"},"forceOptIn":false,`+others+`,
		"consentDetails":[{"consentName":"NEWS","consentAccept":true,"agreementDate":1790000000000,"ip":"192.0.2.7","optOut":false}]`)
}

// Each change is queued by another runner, and a third sends what is left.
func TestBacklogReplaysNoOptInAfterAnOptOut(t *testing.T) {
	t.Parallel()
	backlog := vendortest.NewBacklog(t, manago.Service)
	for _, contact := range []manago.Contact{
		{
			Email: eleni, Name: "Eleni K", Tags: []string{"VIP"},
			EmailSubscription: manago.OptIn, PhoneSubscription: manago.OptIn,
			NamedConsents: []manago.NamedConsent{{Name: "NEWS", Accepted: true}, {Name: "TERMS", Accepted: true}},
		},
		{Email: "jan@mail.example", EmailSubscription: manago.OptOut},
		{Email: "Eleni@Mail.example", EmailSubscription: manago.OptOut, NamedConsents: []manago.NamedConsent{{Name: "NEWS"}}},
		{Email: "jan@mail.example", EmailSubscription: manago.OptIn},
	} {
		backlog.Web(func(r *runner.Runner) {
			require.NoError(t, underTest.Client(t, r, manago.Config{Enabled: true}).UpsertContact(t.Context(), contact))
		})
	}
	s := vendortest.Sandbox(t)
	status := backlog.Work(func(r *runner.Runner) { underTest.Client(t, r, sandboxConfig(s)) })

	var changes []string
	for _, c := range s.Manago.Contacts.All() {
		for change, made := range map[string]bool{
			"e-mail in": c.OptIn, "e-mail out": c.OptOut, "phone in": c.PhoneOptIn, "phone out": c.PhoneOptOut,
			"data":      c.Name == "Eleni K" && slices.Equal(c.Tags, []string{"VIP"}),
			"NEWS yes":  strings.Contains(string(c.Raw), `"NEWS","consentAccept":true`),
			"NEWS no":   strings.Contains(string(c.Raw), `"NEWS","consentAccept":false`),
			"TERMS yes": strings.Contains(string(c.Raw), `"TERMS","consentAccept":true`),
		} {
			if made {
				changes = append(changes, strings.ToLower(c.Email[:3])+" "+change)
			}
		}
	}
	assert.ElementsMatch(t, []string{"ele data", "ele e-mail out", "ele phone in", "ele NEWS no", "ele TERMS yes", "jan e-mail in"}, changes)
	assert.Equal(t, map[string]int64{"superseded": 3}, status.Dropped)
	assert.Empty(t, s.Problems())
}

func TestOptInThatWaitedOutAnOutageYieldsToAFreshOptOut(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, rig := underTest.Start(t, sandboxConfig(s))
	s.Manago.SetFault(sandbox.ServerError)
	for _, change := range []manago.Subscription{manago.OptIn, manago.OptOut} {
		rig.Run(func(ctx context.Context) {
			require.NoError(t, c.UpsertContact(ctx, manago.Contact{Email: eleni, EmailSubscription: change}))
		})
	}
	s.Manago.SetFault(sandbox.Healthy)
	require.NoError(t, rig.Breaker.Reset(t.Context(), "test", "fixed"))
	rig.WaitSettled()

	contacts := s.Manago.Contacts.All()
	require.Len(t, contacts, 1)
	assert.True(t, contacts[0].OptOut)
}

func TestBadContactIsRefusedWhole(t *testing.T) {
	t.Parallel()
	c, rig := underTest.Start(t, sandboxConfig(vendortest.Sandbox(t)))
	for want, contact := range map[string]manago.Contact{
		"Email must":               {Email: "Eleni <eleni@mail.example>"},
		"64 before":                {Email: strings.Repeat("a", 65) + "@mail.example"},
		"NewEmail must":            {Email: eleni, NewEmail: "x"},
		"NewEmail cannot":          {Email: eleni, NewEmail: "new@mail.example", EmailSubscription: manago.OptOut},
		"State":                    {Email: eleni, State: "customer"},
		"Birthday":                 {Email: eleni, Birthday: "1990-02-30"},
		"EmailSubscription":        {Email: eleni, EmailSubscription: "yes"},
		"PhoneSubscription":        {Email: eleni, PhoneSubscription: "yes"},
		"NamedConsents[1].Name":    {Email: eleni, NamedConsents: []manago.NamedConsent{{Name: "NEWS"}, {Name: "NEWS"}}},
		"NamedConsents[0].Name mu": {Email: eleni, NamedConsents: []manago.NamedConsent{{}}},
	} {
		require.ErrorContains(t, c.UpsertContact(t.Context(), contact), want)
	}
	assert.Zero(t, rig.Status().Tasks.Accepted)
}

func TestRobotsMayOnlyUnsubscribeAndReportPurchases(t *testing.T) {
	t.Parallel()
	s := vendortest.Sandbox(t)
	c, rig := underTest.Start(t, sandboxConfig(s))
	status := rig.Serve(vendortest.CrawlerRequest(), func(ctx context.Context) {
		require.NoError(t, c.UpsertContact(ctx, manago.Contact{Email: eleni, EmailSubscription: manago.OptIn}))
		require.NoError(t, c.ReportEvent(ctx, manago.Event{Email: eleni, Type: manago.EventVisit}))
		require.NoError(t, c.ReportEvent(ctx, manago.Event{Type: manago.EventCart, Email: eleni}))
		assert.Equal(t, "crawler", c.MostPurchased(ctx).Skipped)

		require.NoError(t, c.UpsertContact(ctx, manago.Contact{Email: eleni, EmailSubscription: manago.OptOut}))
		require.NoError(t, c.ReportEvent(ctx, manago.Event{Email: eleni, Type: manago.EventPurchase}))
	})
	assert.Equal(t, map[string]int64{"crawler": 3}, status.Skipped)
	assert.Equal(t, 2, s.Manago.Stats().Requests)
	assert.True(t, s.Manago.Contacts.All()[0].OptOut)
	assert.Equal(t, "PURCHASE", s.Manago.Events.All()[0].Type)
}

func TestOptInRetriedByHandYieldsToALaterOptOut(t *testing.T) {
	t.Parallel()
	vendor := vendortest.Record(t, `{"success":false,"message":["Bad contact"]}`)
	c, rig := underTest.Start(t, demoConfig(vendor.URL))
	for _, change := range []manago.Subscription{manago.OptIn, manago.OptOut} {
		rig.Run(func(ctx context.Context) {
			require.NoError(t, c.UpsertContact(ctx, manago.Contact{Email: eleni, EmailSubscription: change}))
		})
		vendor.Answer(http.StatusOK, accepted)
	}
	retried, err := rig.Runner.RetryAllDead(t.Context(), manago.Service)
	require.NoError(t, err)
	assert.Equal(t, 1, retried)
	assert.Equal(t, map[string]int64{"superseded": 1}, rig.WaitSettled().Dropped)
	assert.Len(t, vendor.Requests(), 2)
}

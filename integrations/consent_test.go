package integrations_test

import (
	"context"
	"log/slog"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/advisable"
	"github.com/postlude-dev/postlude/integrations/manago"
	"github.com/postlude-dev/postlude/integrations/matomo"
	"github.com/postlude-dev/postlude/integrations/meta"
	"github.com/postlude-dev/postlude/integrations/projectagora"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

const eleni = "eleni@mail.example"

// openApp returns an app on the fakes, and a function that sums the counts of its services.
func openApp(t *testing.T, requireConsent bool) (app *postlude.App, count func() (accepted, refused int64)) {
	t.Helper()
	cfg, err := config.Load(vendortest.Sandbox(t).Env())
	require.NoError(t, err)
	cfg.DataDir, cfg.Logger, cfg.Policy.RequireConsent = "", slog.New(slog.DiscardHandler), requireConsent
	vendortest.BePatient(&cfg.Runner)
	app, err = postlude.New(t.Context(), cfg)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, app.Shutdown(context.Background())) })
	return app, func() (accepted, refused int64) {
		status, err := app.Runner.Status(t.Context())
		require.NoError(t, err)
		for _, s := range status.Services {
			accepted, refused = accepted+s.Tasks.Accepted, refused+s.Skipped["no_consent"]
		}
		return accepted, refused
	}
}

func TestEveryVendorsReportsFollowConsentAndPolicy(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		required bool
		answer   *bool
		goes     bool
	}{
		"absent":           {goes: true},
		"refused":          {answer: new(false)},
		"required, absent": {required: true},
		"required, given":  {required: true, answer: new(true), goes: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			app, count := openApp(t, tc.required)
			ctx, marketing := t.Context(), event.Consent{Marketing: tc.answer}
			reports := []error{
				app.Meta.ReportEvent(ctx, meta.Event{
					Name: meta.Contact, ActionSource: meta.SourceChat, User: meta.UserData{Emails: []string{eleni}}, Consent: marketing,
				}),
				app.Matomo.ReportGoal(ctx, matomo.Goal{ID: 1, Visit: matomo.Visit{Consent: event.Consent{Analytics: tc.answer}}}),
				app.Manago.ReportEvent(ctx, manago.Event{Type: manago.EventPurchase, Email: eleni, Consent: marketing}),
				app.Manago.ReportEvents(ctx, []manago.Event{{Type: manago.EventVisit, Email: eleni, Consent: marketing}}),
				app.ProjectAgora.ReportOrder(ctx, projectagora.Order{
					ID: "1042", SessionID: "s-77", Items: []projectagora.OrderItem{{SKU: "411"}}, Consent: marketing,
				}),
				app.Advisable.ReportInteraction(ctx, advisable.Interaction{Type: advisable.Purchase, UserID: "5021", ItemID: "411", Consent: marketing}),
				app.Advisable.CreateUser(ctx, advisable.User{ID: "5021", Consent: marketing}),
				app.Advisable.UpdateUser(ctx, advisable.User{ID: "5021", Consent: marketing}),
			}
			for _, err := range reports {
				require.NoError(t, err)
			}

			counted, other := count()
			if !tc.goes {
				counted, other = other, counted
			}
			assert.Len(t, reports, int(counted))
			assert.Zero(t, other)
		})
	}
}

func TestOptOutsAndBilledCallsNeedNoConsent(t *testing.T) {
	t.Parallel()
	app, count := openApp(t, true)
	require.NoError(t, app.Manago.UpsertContact(t.Context(), manago.Contact{Email: eleni, EmailSubscription: manago.OptOut}))
	require.NoError(t, app.ProjectAgora.ReportImpression(t.Context(), "display_QQ=="))
	require.NoError(t, app.ProjectAgora.ReportClick(t.Context(), "display_QQ=="))
	accepted, refused := count()
	assert.EqualValues(t, 3, accepted)
	assert.Zero(t, refused)
}

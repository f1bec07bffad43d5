package admin

import (
	"context"
	"net/http"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
)

// reminders schedules a task for each address.
func (f *fixture) reminders(addresses ...string) {
	f.t.Helper()
	lane, err := runner.Register(f.app.Runner, runner.Service[string]{
		Name: "reminders", Send: func(context.Context, []string) error { return nil },
		About: func(address string) runner.Shopper { return runner.Shopper{Emails: []string{address}} },
	})
	require.NoError(f.t, err)
	for _, address := range addresses {
		require.NoError(f.t, lane.Defer(f.t.Context(), address, runner.After(time.Hour), runner.Durable()))
	}
}

func TestForgetTakesOnlyAnAdminsForm(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken, IngestToken: ingestToken})
	f.reminders("eleni@mail.example", "nikos@mail.example")
	const form, admin, eleni = "Content-Type: application/x-www-form-urlencoded", "Authorization: Bearer " + adminToken, "email=eleni@mail.example"

	assert.Contains(t, []int{http.StatusUnauthorized, http.StatusForbidden}, f.send("POST /v1/forget", eleni, form, "Authorization: Bearer "+ingestToken).status)
	for _, refused := range []answer{
		f.send("POST /v1/forget?"+eleni, "", admin),
		f.send("POST /v1/forget", `{"email":"eleni@mail.example"}`, admin, "Content-Type: application/json"),
		f.send("POST /v1/forget", eleni+"&userid=5021", admin, form),
		f.send("POST /v1/forget", "email=eleni", admin, form),
	} {
		assert.Equal(t, http.StatusBadRequest, refused.status)
		assert.NotContains(t, refused.body, "eleni")
	}

	got := f.send("POST /v1/forget", eleni+"&user_id=8&why=Request+88+of+Eleni@mail.example,+user+8", admin, form)

	require.Equal(t, http.StatusOK, got.status, got.body)
	assert.Contains(t, got.body, `{"services":{"reminders":{"tasks":1,"deadLetters":0,"held":0,"unchecked":0}},"notes":["Not reached: `)
	assert.Equal(t, []auditLine{
		{Msg: "tasks changed by hand", Action: "forget", Count: 1, Who: adminsName, Why: "Request 88 of [shopper], user [shopper]"},
	}, f.audit())
}

func TestDashboardForgetsAShopper(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken})
	f.reminders("eleni@mail.example", "nikos@mail.example", "eleni@mail.example")
	f.service("mail")
	b := f.browse()
	signIn(b, adminToken)
	b.See("#forget", "Forget a shopper")

	b.Press("#forget summary")
	b.Press("#forget button")
	b.See("#forget", "Give at least one identifier")
	b.Press(`#forget [name="email"]`)
	b.Do(chromedp.KeyEvent("Eleni@mail.example" + kb.Enter))
	b.See("#confirm", "of Eleni@mail.example are deleted for good")
	b.Do(chromedp.KeyEvent("request 88" + kb.Enter))

	b.See("#forget", "reminders 2 tasks and 0 dead letters deleted")
	b.See("#forget", "Not searched: mail.")
	b.See("#history", "reminders had 2 tasks of a shopper deleted")
}

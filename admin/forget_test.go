package admin

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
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
	sawToast(b, "The shopper is forgotten.")
	b.See("#history", "reminders had 2 tasks of a shopper deleted")
}

func TestAChangeIsFinishedThoughItsClientHasGone(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken})
	f.reminders("eleni@mail.example")
	f.service("mail").kill("no such list", "a")
	gone, leave := context.WithCancel(t.Context())
	leave()
	for path, form := range map[string]string{"/v1/forget": "email=eleni@mail.example", "/v1/dead/purge": "all=true"} {
		r, w := httptest.NewRequestWithContext(gone, http.MethodPost, f.prefix+path, strings.NewReader(form)), httptest.NewRecorder()
		r.Header = http.Header{"Authorization": {"Bearer " + adminToken}, "Content-Type": {"application/x-www-form-urlencoded"}}
		f.server.Config.Handler.ServeHTTP(w, r)
		assert.Regexp(t, `"(tasks|count)":1\b`, w.Body.String(), path)
	}
}

func TestDashboardClaimsNoMoreOfAnErasureThanItKnows(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken})
	f.service("mail").kill("no such list", "eleni@mail.example")
	f.app.Runner.Report(runner.Problem{Code: "without_a_message"}, time.Hour)
	b := f.browse()
	signIn(b, adminToken)
	b.See("#dead", "no such list")
	b.Press("#forget summary")
	forget := func(typed string) {
		b.Do(chromedp.Focus(chromedp.CSS(`#forget [name="email"]`)), chromedp.KeyEvent(typed+kb.Enter))
		b.See("#confirm", "of eleni@mail.example are deleted")
		b.Do(chromedp.KeyEvent(kb.Enter))
	}

	forget("eleni@mail.example")
	sawToast(b, "Some of the shopper's tasks may remain")

	// A proxy gives up while the worker goes on.
	b.Holds(`Boolean(fetch = ((real) => async (url, o) => o.method === "POST" ? new Response("", {status: 504}) : real(url, o))(fetch))`)
	forget("")
	sawToast(b, "it may still be under way")
}

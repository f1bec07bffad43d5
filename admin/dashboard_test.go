package admin

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/internal/checks/browsertest"
	"github.com/postlude-dev/postlude/runner"
)

func (f *fixture) browse() *browsertest.Tab {
	f.t.Helper()
	b := browsertest.Open(f.t, f.server.URL+f.prefix+"/")
	b.Holds(`window.toasts = [], !new MutationObserver((changes) => toasts.push(...changes.map((c) => c.addedNodes[0]?.data)))
		.observe(document.getElementById("toast"), {childList: true})`)
	return b
}

// sawToast waits until the toast has had the text, which shows for only a few seconds.
func sawToast(b *browsertest.Tab, text string) {
	b.Await(fmt.Sprintf(`toasts.some((toast) => toast?.includes(%q))`, text))
}

// signIn types into the field that has the focus.
func signIn(b *browsertest.Tab, token string) {
	b.See("#gate", "Admin token")
	b.Do(chromedp.KeyEvent(token + kb.Enter))
}

func TestDashboardThroughAnOutage(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken})
	b := f.browse()
	signIn(b, "a-wrong-token")
	b.See("#gate-error", "not the admin token")
	signIn(b, adminToken)
	b.See("#verdict", "No services yet")

	mail := f.service("mail").kill("no such list", "a")
	b.See("#verdict", "Needs action: mail: dead letters")
	mail.answerWith(errors.New("HTTP 503"))
	mail.submit("b")
	b.See("#verdict", "mail is down")
	b.See("#verdict", "1 task waiting")
	b.See(".card", "Next probe in")
	b.See(".card .last-error", "HTTP 503")
	b.See("#history", "mail opened")

	mail.answerWith(nil)
	b.Press(`[data-action="reset"]`)
	b.See(".card .badge", "Closed")
	b.See("#history", "By "+adminsName)
	mail.await(1, 0, 1)

	b.See("#dead", "no such list")
	b.Press(`.letter [data-slot="retry"]`)
	b.See("#dead", "No dead letters")
	mail.await(2, 0, 0)
	b.See("#verdict", "All services are up")

	// Forcing asks first.
	b.Press(`[data-action="close"]`)
	b.See("#confirm", "Force mail closed?")
	b.Do(chromedp.KeyEvent(kb.Escape))
	b.Press(`[data-action="open"]`)
	b.See("#confirm", "Force mail open?")
	b.Do(chromedp.KeyEvent("a drill" + kb.Enter))
	b.See(".card .badge", "Forced open")
	assert.Equal(t, []auditLine{
		{Msg: "breaker changed by hand", Breaker: "mail", Reason: "reset", Who: adminsName},
		{Msg: "dead letters changed by hand", Service: "mail", Action: "retry", Count: 1, Who: adminsName},
		{Msg: "breaker changed by hand", Breaker: "mail", Reason: "forced_open", Who: adminsName, Why: "a drill"},
	}, f.audit())

	f.server.Close()
	b.See("#stale", "Out of date")
}

func TestDashboardShowsMarkupAsText(t *testing.T) {
	t.Parallel()
	const markup = `<img src=x id=planted onerror="document.title=1"></samp>`
	f := newFixture(t, Config{AdminToken: adminToken})
	s := f.service(markup).kill(markup+strings.Repeat("wide", 50), `<b id=planted>`)
	b := f.browse()
	b.Do(chromedp.EmulateViewport(360, 740))
	signIn(b, adminToken)

	s.answerWith(errors.New(markup))
	s.submit("a")
	for _, selector := range []string{"#verdict h1", ".card h2", ".last-error", ".letter samp", "#history"} {
		b.See(selector, markup)
	}
	b.Holds(`document.documentElement.scrollWidth <= 360`)
	b.Press(`[data-action="close"]`)
	b.See("#confirm", "Force "+markup+" closed?")
	b.Do(chromedp.KeyEvent(markup + kb.Enter))
	b.See("#history", adminsName+": "+markup)
	b.Press(`.letter [data-slot="payload"]`)
	b.See("#payload", `<b id=planted>`)
	b.Holds(`document.getElementById("planted") === null`)
}

func TestDashboardAnswersQuestionsInAnIncident(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken})
	mail := f.service("mail").kill("no such list", "a", "b", "c")
	mail.answerWith(runner.Rejected(errors.New("too long")))
	require.NoError(t, mail.lane.Defer(t.Context(), "d", runner.ID("1042")))
	require.NoError(t, mail.lane.Defer(t.Context(), "e", runner.After(time.Hour)))
	mail.lane.Skip("no_consent")
	mail.await(0, 0, 4)
	mail.answerWith(nil)

	b := f.browse()
	signIn(b, adminToken)
	b.See(`.card [data-slot="skipped"]`, "no consent")
	b.See(`.card [data-slot="scheduled"]`, "1")
	b.See("#processes", "Sends mail")
	b.See("#processes", "devel")
	b.See(".cause:nth-child(1)", "no such list")
	b.See(".cause:nth-child(1) .count", "3")
	b.See(".cause:nth-child(2)", "too long")

	b.Do(chromedp.Focus(chromedp.CSS("#query")), chromedp.KeyEvent("1042"+kb.Enter))
	b.See("#find", "dead: rejected")
	b.Do(chromedp.KeyEvent("7" + kb.Enter))
	b.See("#find", "Nothing is on record for 10427")

	b.Press(`.cause:nth-child(1) [data-slot="retry"]`)
	mail.await(3, 0, 1)
}

func TestDashboardSaysWhenAnOutageLosesTasks(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken}, func(cfg *config.Config) {
		cfg.Runner.Settings = func(service string) (s runner.Settings, _ error) {
			if service == "sms" {
				s.OnOpen = runner.OnOpenDrop
			}
			return s, nil
		}
	})
	mail, sms := f.service("mail"), f.service("sms")
	b := f.browse()
	signIn(b, adminToken)

	f.asAdmin("POST /v1/breakers/mail/close")
	b.See("#verdict", "mail is forced closed")
	mail.answerWith(errors.New("HTTP 503"))
	mail.submit("a", "b", "c")
	b.See("#verdict", "Needs action: mail: failing")
	b.See(`[data-service="mail"]`, "Every call is made, and fails")
	mail.answerWith(nil)
	b.See("#verdict", "mail is forced closed")

	sms.answerWith(errors.New("HTTP 503"))
	sms.submit("a")
	b.See("#verdict", "Needs action: sms: dropping · sms is down")
	b.See("#problems", "APP_CB_SMS_ON_OPEN=requeue")
	assert.NotContains(t, f.asAdmin("GET /v1/status").body, "Queued tasks are sent")
}

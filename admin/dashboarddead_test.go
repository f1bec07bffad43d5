package admin

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/checks/browsertest"
	"github.com/postlude-dev/postlude/runner"
)

// reject makes n more dead letters, with ids from first on.
func (s *service) reject(message string, first, n int, delivered, dead int64) {
	s.f.t.Helper()
	s.answerWith(runner.Rejected(errors.New(message)))
	for id := range n {
		require.NoError(s.f.t, s.lane.Defer(s.f.t.Context(), "a", runner.ID(fmt.Sprint(first+id))))
	}
	s.await(delivered, 0, dead)
	s.answerWith(nil)
}

// doubleClick sends the second click to whatever is under the pointer when the first has had its effect.
func doubleClick(b *browsertest.Tab, selector string, between func()) {
	b.Holds(fmt.Sprintf(`document.querySelector(%q).dispatchEvent(new MouseEvent("click", {bubbles: true, cancelable: true, detail: 1}))`, selector))
	between()
	b.Holds(fmt.Sprintf(`!document.querySelector(%q).dispatchEvent(new MouseEvent("click", {bubbles: true, cancelable: true, detail: 2}))`, selector))
}

func TestDashboardHandlesDeadLetters(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken})
	mail := f.service("mail")
	mail.reject("no such list", 1040, 4, 0, 4)
	mail.reject("too long", 2000, 6, 0, 10)
	mail.reject("no sender", 3000, 30, 0, 40)
	b := f.browse()
	signIn(b, adminToken)
	b.See("#verdict", "Needs action: mail: dead letters")
	listed := func(n int) { b.Await(fmt.Sprintf(`document.querySelectorAll(".letter").length === %d`, n)) }

	// The oldest can be reached by paging, from their cause and from a search.
	listed(25)
	b.Press(`#dead [data-slot="more"]`)
	listed(40)
	b.Press(`.cause:nth-child(3) [data-slot="open"]`)
	listed(4)
	b.Do(chromedp.Focus(chromedp.CSS("#query")), chromedp.KeyEvent("#1043"+kb.Enter))
	b.See("#find", "dead: rejected")
	b.Press(`#find [data-slot="open"]`)
	listed(1)
	b.See(".letter", "1043")

	// A confirmed action shows that it is under way, and the search follows it.
	release := f.holdPosts()
	b.Press(`.letter [data-slot="purge"]`)
	b.See("#confirm", "Purge 1 dead letter of mail?")
	b.Do(chromedp.KeyEvent("a test order" + kb.Enter))
	b.See("#toast", "Deleting 1 dead letter of mail…")
	release()
	sawToast(b, "1 dead letter deleted.")
	b.See("#find", "dropped: dead purged")
	b.See("#history", "mail had 1 dead letter purged")
	b.See("#history", adminsName+": a test order")
	b.Await(`document.activeElement.id === "dead-title"`)

	// By its second click, the next cause has moved under the pointer.
	doubleClick(b, `.cause:nth-child(2) [data-slot="retry"]`, func() { b.See(".cause:nth-child(2)", "no such list") })
	b.See("#history", "mail had 6 dead letters retried")
	mail.await(6, 0, 33)

	b.Press(`.cause:nth-child(1) [data-slot="purge"]`)
	b.See("#confirm", "Purge 30 dead letters of mail?")
	b.Do(chromedp.KeyEvent(kb.Enter))
	mail.await(6, 0, 3)
	b.See(".cause:nth-child(1)", "no such list")

	b.Press(`#dead header [data-slot="purge"]`)
	b.See("#confirm", "Purge 3 dead letters?")
	mail.reject("too late", 4000, 20, 6, 23)
	b.See(".cause", "too late")
	b.Do(chromedp.KeyEvent(kb.Enter))
	sawToast(b, "3 dead letters deleted.")
	mail.await(6, 0, 20)
	assert.Equal(t, 20, strings.Count(f.asAdmin("GET /v1/dead").body, "too late"))
}

func TestDashboardKeepsAnOutageInTheHeadlineAndTheFocusOnItsButton(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken})
	f.service("mail").kill("no such list", "a")
	sms := f.service("sms")
	b := f.browse()
	signIn(b, adminToken)
	const button = `[data-service="sms"] [data-action="open"]`
	b.Do(chromedp.WaitVisible(chromedp.CSS(button)), chromedp.Focus(chromedp.CSS(button)))

	sms.answerWith(errors.New("HTTP 503"))
	sms.submit("b")
	b.See("#verdict h1", "Needs action: mail: dead letters · sms is down")
	b.See(".card:first-child h2", "sms")
	b.Holds(fmt.Sprintf(`document.activeElement.matches(%q)`, button))

	f.server.Close()
	b.Await(`document.title === "Out of date · Postlude"`)
}

func TestAChangeTakesOnlyWhatWasConfirmed(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken})
	mail := f.service("mail")
	mail.reject("old", 1, 450, 0, 450)
	mail.reject("new", 1000, 5, 0, 455)

	for _, query := range []string{"limit=0", "limit=", "until=", "until=yesterday"} {
		assertError(t, f.asAdmin("POST /v1/dead/purge?all=true&"+query), http.StatusBadRequest, "invalid")
	}
	assert.JSONEq(t, `{"count":0}`, f.asAdmin("POST /v1/dead/purge?all=true&until=2001-01-01T00:00:00Z").body)
	assert.JSONEq(t, `{"count":450}`, f.asAdmin("POST /v1/dead/purge?all=true&limit=450").body)
	assert.Equal(t, 5, strings.Count(f.asAdmin("GET /v1/dead").body, `"new"`))
}

package admin

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A browser is a tab of headless Chromium on a fixture's dashboard.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func (f *fixture) browse() *browser {
	f.t.Helper()
	path, err := exec.LookPath("chromium")
	if err != nil {
		f.t.Skip("chromium is not installed")
	}
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	f.t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(path), chromedp.DisableGPU,
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), // Root cannot start it otherwise.
	)...)
	f.t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	f.t.Cleanup(cancel)

	b := &browser{f.t, ctx}
	b.do(chromedp.Navigate(f.server.URL + f.prefix + "/"))
	return b
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	require.NoError(b.t, chromedp.Do(b.ctx, steps...))
}

// press uses the keyboard, which cannot miss a button that a refresh moves.
func (b *browser) press(selector string) {
	b.t.Helper()
	b.do(chromedp.WaitVisible(chromedp.CSS(selector)), chromedp.Focus(chromedp.CSS(selector)), chromedp.KeyEvent(kb.Enter))
}

// see waits until a visible element that selector matches holds the text.
func (b *browser) see(selector, text string) {
	b.t.Helper()
	script := fmt.Sprintf(`[...document.querySelectorAll(%s)].filter((e) => e.checkVisibility()).map((e) => e.innerText).join("\n")`, strconv.Quote(selector))
	require.EventuallyWithT(b.t, func(c *assert.CollectT) {
		shown, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](script))
		require.NoError(c, err)
		assert.Contains(c, shown, text)
	}, patience, 5*glance, selector)
}

func (b *browser) holds(expression string) {
	b.t.Helper()
	ok, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool](expression))
	require.NoError(b.t, err)
	assert.True(b.t, ok, expression)
}

// signIn types into the field that has the focus.
func (b *browser) signIn(token string) {
	b.t.Helper()
	b.see("#gate", "Admin token")
	b.do(chromedp.KeyEvent(token + kb.Enter))
}

func TestDashboardThroughAnOutage(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{AdminToken: adminToken})
	b := f.browse()
	b.signIn("a-wrong-token")
	b.see("#gate-error", "not the admin token")
	b.signIn(adminToken)
	b.see("#verdict", "No services yet")

	mail := f.service("mail").kill("no such list", "a")
	b.see("#verdict", "All services are up")
	mail.answerWith(errors.New("HTTP 503"))
	mail.submit("b")
	b.see("#verdict", "mail is down")
	b.see("#verdict", "1 task waiting")
	b.see(".card", "Next probe in")
	b.see(".card .last-error", "HTTP 503")
	b.see("#history", "mail opened")

	mail.answerWith(nil)
	b.press(`[data-action="reset"]`)
	b.see(".card .badge", "Closed")
	b.see("#history", "By "+adminsName)
	mail.await(1, 0, 1)

	b.see("#dead", "no such list")
	b.press(`.letter [data-slot="retry"]`)
	b.see("#dead", "No dead letters")
	mail.await(2, 0, 0)

	// Forcing asks first.
	b.press(`[data-action="close"]`)
	b.see("#confirm", "Force mail closed?")
	b.do(chromedp.KeyEvent(kb.Escape))
	b.press(`[data-action="open"]`)
	b.see("#confirm", "Force mail open?")
	b.do(chromedp.KeyEvent("a drill" + kb.Enter))
	b.see(".card .badge", "Forced open")
	assert.Equal(t, []auditLine{
		{Msg: "breaker changed by hand", Breaker: "mail", Reason: "reset", Who: adminsName},
		{Msg: "dead letters changed by hand", Service: "mail", Action: "retry", Count: 1, Who: adminsName},
		{Msg: "breaker changed by hand", Breaker: "mail", Reason: "forced_open", Who: adminsName, Why: "a drill"},
	}, f.audit())

	f.server.Close()
	b.see("#stale", "Out of date")
}

func TestDashboardShowsMarkupAsText(t *testing.T) {
	t.Parallel()
	const markup = `<img src=x id=planted onerror="document.title=1"></samp>`
	f := newFixture(t, Config{AdminToken: adminToken})
	s := f.service(markup).kill(markup+strings.Repeat("wide", 50), `<b id=planted>`)
	b := f.browse()
	b.do(chromedp.EmulateViewport(360, 740))
	b.signIn(adminToken)

	s.answerWith(errors.New(markup))
	s.submit("a")
	for _, selector := range []string{"#verdict h1", ".card h2", ".last-error", ".letter samp", "#history"} {
		b.see(selector, markup)
	}
	b.holds(`document.documentElement.scrollWidth <= 360`)
	b.press(`[data-action="close"]`)
	b.see("#confirm", "Force "+markup+" closed?")
	b.do(chromedp.KeyEvent(markup + kb.Enter))
	b.see("#history", adminsName+": "+markup)
	b.press(`.letter [data-slot="payload"]`)
	b.see("#payload", `<b id=planted>`)
	b.holds(`document.getElementById("planted") === null`)
}

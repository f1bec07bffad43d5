// Package browsertest drives a real browser in tests.
package browsertest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// patience bounds each wait. Only a failing test spends it.
const patience = 2 * time.Minute

// A Tab is one of headless Chromium.
type Tab struct {
	t   *testing.T
	ctx context.Context
}

// Open starts Chromium, which ends with the test and reaches only loopback, or skips the test.
func Open(t *testing.T, url string) *Tab {
	t.Helper()
	path, err := exec.LookPath("chromium")
	if err != nil {
		t.Skip("chromium is not installed")
	}
	ctx, cancel := context.WithTimeout(context.Background(), 5*patience)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(path), chromedp.DisableGPU, chromedp.WSURLReadTimeout(patience),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), // Root cannot start it otherwise.
	)...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)

	b := &Tab{t, ctx}
	b.Do(chromedp.Navigate(url))
	return b
}

// Do runs the steps.
func (b *Tab) Do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	require.NoError(b.t, chromedp.Do(b.ctx, steps...))
}

// Press uses the keyboard, which cannot miss a button that a refresh moves.
func (b *Tab) Press(selector string) {
	b.t.Helper()
	b.Do(chromedp.WaitVisible(chromedp.CSS(selector)), chromedp.Focus(chromedp.CSS(selector)), chromedp.KeyEvent(kb.Enter))
}

// See waits until a visible element that selector matches holds the text.
func (b *Tab) See(selector, text string) {
	b.t.Helper()
	script := fmt.Sprintf(`[...document.querySelectorAll(%s)].filter((e) => e.checkVisibility()).map((e) => e.innerText).join("\n")`, strconv.Quote(selector))
	require.EventuallyWithT(b.t, func(c *assert.CollectT) {
		shown, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](script))
		require.NoError(c, err)
		assert.Contains(c, shown, text)
	}, patience, 100*time.Millisecond, selector)
}

// Holds asserts that a JavaScript expression is true.
func (b *Tab) Holds(expression string) {
	b.t.Helper()
	ok, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool](expression))
	require.NoError(b.t, err)
	assert.True(b.t, ok, expression)
}

// Await waits until a JavaScript expression is true.
func (b *Tab) Await(expression string) {
	b.t.Helper()
	require.Eventually(b.t, func() bool {
		ok, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool](expression))
		return ok && err == nil
	}, patience, 100*time.Millisecond, expression)
}

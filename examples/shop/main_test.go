package main

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	asShop      = "RUN_AS_SHOP"
	waitTimeout = 5 * time.Minute
)

func TestMain(m *testing.M) {
	if os.Getenv(asShop) != "" {
		main()
		return
	}
	m.Run()
}

// command returns the example as a process whose environment names vendors and
// a data directory of the user's own. The test fails if the process touches
// them or leaves any file behind.
func command(t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	usersVendor := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		t.Errorf("the user's own vendor got %s %s", r.Method, r.URL.Path)
	}))
	t.Cleanup(usersVendor.Close)
	dir := t.TempDir()
	t.Cleanup(func() {
		left, err := os.ReadDir(dir)
		assert.NoError(t, err)
		assert.Empty(t, left)
	})
	self, err := os.Executable()
	require.NoError(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), waitTimeout)
	t.Cleanup(cancel)

	cmd := exec.CommandContext(ctx, self, args...)
	cmd.Dir, cmd.Stderr = dir, t.Output()
	cmd.Env = append(os.Environ(), asShop+"=1", "TMPDIR="+dir, "APP_DEFERRED_TASK_DATA_DIR="+dir,
		"APP_META_URL="+usersVendor.URL, "APP_MATOMO_URL="+usersVendor.URL,
		"APP_DEFERRED_TASK_MODE=queue", "APP_CB_META_THRESHOLD=nonsense", "ADVISABLE_AI_FORCE_DISABLE=1")
	return cmd
}

func TestTheScriptLosesNothing(t *testing.T) {
	t.Parallel()
	out, err := command(t).Output()
	require.NoError(t, err, "%s", out)

	story := []string{
		`All five vendors are up\. 20 shoppers buy: median page`,
		`They saw [1-9]\d* ads and [1-9]\d* recommendations`,
		`Meta hangs`,
		`Matomo is not held up: it has 280 of 280`,
		`breaker opens`,
		`[1-9]\d* events wait for Meta`,
		`Meta is back`,
		`The probe succeeds`,
		`The backlog is drained`,
		`They saw 0 ads and 0 recommendations`,
		`Meta +300 +300 `, `Matomo +420 +420 `, `Manago +120 +120 `, `Project Agora +\d{3} +\d{3} `, `Advisable AI +180 +180 `,
		`\nlost: 0\n$`,
	}
	assert.Regexp(t, "(?s)"+strings.Join(story, ".*"), string(out))
}

func TestServeHasSwitchesAndStopsOnASignal(t *testing.T) {
	t.Parallel()
	if runtime.GOOS == "windows" {
		t.Skip("needs SIGTERM")
	}
	cmd := command(t, "-serve")
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	firstLine, err := bufio.NewReader(stdout).ReadString('\n')
	require.NoError(t, err)
	b := newBrowser(t, regexp.MustCompile(`http://[\d.:]+`).FindString(firstLine))

	assert.Contains(t, b.get("/"), `href="/dashboard/"`)
	assert.Contains(t, b.get("/dashboard/"), "Postlude")
	assert.Contains(t, b.get("/dashboard/v1/status"), `"project_agora"`)
	for vendor, shelf := range map[string]string{"project_agora": `id="sponsored"`, "advisable_ai": `id="recommended"`} {
		b.await("/", shelf)
		assert.Contains(t, b.post("/vendors/"+vendor, url.Values{"fault": {"server-error"}}), `value="server-error" aria-pressed="true"`)
		assert.NotContains(t, b.get("/"), shelf)
		b.post("/vendors/"+vendor, url.Values{"fault": {"healthy"}})
		b.await("/", shelf)
	}

	b.post("/vendors/meta", url.Values{"fault": {"server-error"}})
	b.post("/shoppers", url.Values{})
	b.await("/vendors", "breaker open · 0 arrived · 100 waiting")

	require.NoError(t, cmd.Process.Signal(syscall.SIGTERM))
	assert.NoError(t, cmd.Wait())
}

// browser keeps cookies and follows redirects.
type browser struct {
	t      *testing.T
	origin string
	client *http.Client
}

func newBrowser(t *testing.T, origin string) *browser {
	t.Helper()
	jar, err := cookiejar.New(nil)
	require.NoError(t, err)
	return &browser{t, origin, &http.Client{Jar: jar, Timeout: waitTimeout}}
}

func (b *browser) get(path string) string {
	b.t.Helper()
	return b.read(b.client.Get(b.origin + path))
}

func (b *browser) post(path string, form url.Values) string {
	b.t.Helper()
	return b.read(b.client.PostForm(b.origin+path, form))
}

func (b *browser) read(resp *http.Response, err error) string {
	b.t.Helper()
	require.NoError(b.t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	require.NoError(b.t, err)
	require.Equal(b.t, http.StatusOK, resp.StatusCode, "%s", body)
	return string(body)
}

// await reloads a page until it holds text.
func (b *browser) await(path, text string) {
	b.t.Helper()
	deadline := time.Now().Add(time.Minute)
	for page := b.get(path); !strings.Contains(page, text); page = b.get(path) {
		require.True(b.t, time.Now().Before(deadline), "%s never showed %q:\n%s", path, text, page)
		time.Sleep(50 * time.Millisecond)
	}
}

package main

import (
	"bufio"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// TestMain lets the tests run this binary as the worker.
func TestMain(m *testing.M) {
	if os.Getenv("BE_THE_WORKER") != "" {
		main()
	}
	os.Exit(m.Run())
}

func command(t *testing.T, vendor string, args ...string) *exec.Cmd {
	t.Helper()
	self, err := os.Executable()
	require.NoError(t, err)
	cmd := exec.CommandContext(t.Context(), self, args...)
	cmd.Dir, cmd.Env = t.TempDir(), []string{
		"BE_THE_WORKER=1", "APP_WORKER_ADDR=127.0.0.1:0", "MAIL_URL=" + vendor + "/mail", "APP_ACME_URL=" + vendor, "APP_ACME_API_KEY=hush",
		"APP_CB_DEFAULT_THRESHOLD=1", "APP_CB_DEFAULT_COOLDOWN_SECONDS=0.2",
	}
	return cmd
}

const purchase = `{"type":"purchase","currency":"EUR","order":{"id":1042,"total":5},"visitor":{"cookies":{"acme_id":"b7","session":"s"}}}`

func TestTheWorkerRidesOutAnOutage(t *testing.T) {
	var up atomic.Bool
	taken := make(chan string, 10)
	vendor := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if body, _ := io.ReadAll(r.Body); up.Load() {
			taken <- r.URL.Path + " " + string(body)
			return
		}
		w.WriteHeader(http.StatusInternalServerError)
	}))
	defer vendor.Close()

	worker := command(t, vendor.URL)
	log, err := worker.StderrPipe()
	require.NoError(t, err)
	require.NoError(t, worker.Start())
	t.Cleanup(func() { _ = worker.Wait() }) // The test's context has killed it by then.
	lines := bufio.NewScanner(log)
	await := func(pattern string) (found string) {
		for found == "" {
			require.True(t, lines.Scan(), "the worker ended before it logged %s", pattern)
			found = regexp.MustCompile(pattern).FindString(lines.Text())
		}
		return found
	}
	address := await(`http://127\S+`)
	for path, body := range map[string]string{"/v1/events": purchase, "/v1/tasks": `{"service":"mail","payload":{"to":"eleni@mail.example"}}`} {
		answer, err := http.Post(address+path, "application/json", strings.NewReader(body))
		require.NoError(t, err)
		answer.Body.Close()
		require.Equal(t, http.StatusAccepted, answer.StatusCode)
		await("breaker opened")
	}

	up.Store(true)
	assert.ElementsMatch(t, []string{`/orders [{"id":"1042","total":5,"browser":"b7"}]`, "/mail eleni@mail.example"}, []string{<-taken, <-taken})
}

func TestTheCommandsKnowTheDestination(t *testing.T) {
	vendor := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the vendor was called") }))
	defer vendor.Close()

	settings, err := command(t, vendor.URL, "check").Output()
	require.NoError(t, err)
	assert.Contains(t, string(settings), "APP_ACME_API_KEY")
	assert.NotContains(t, string(settings), "hush")

	dryRun := command(t, vendor.URL, "send", "--dry-run", "-")
	dryRun.Stdin = strings.NewReader(purchase)
	calls, err := dryRun.Output()
	require.NoError(t, err)
	assert.JSONEq(t, `{"vendor":"acme","kind":"task","record":{"id":"1042","total":5,"browser":"b7"}}`, string(calls))
}

package coreworker

import (
	"bufio"
	"context"
	"database/sql"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/core"
	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/worker"
)

// TestMain lets the tests run this binary as the team's worker.
func TestMain(m *testing.M) {
	if to := os.Getenv("TEST_MAIL_URL"); to != "" {
		worker.Main(worker.Options{Setup: func(app *postlude.App) error {
			_, err := runner.Register(app.Runner, mailService(to))
			return err
		}})
	}
	os.Exit(m.Run())
}

// mailService is what the web program and the worker share.
func mailService(to string) runner.Service[string] {
	return runner.Service[string]{Name: "mail", BatchSize: 1, Send: func(ctx context.Context, batch []string) error {
		if batch[0] == "nobody" {
			return runner.Rejected(errors.New("no such user"))
		}
		request, err := http.NewRequestWithContext(ctx, http.MethodPost, to, strings.NewReader(batch[0]))
		if err != nil {
			return err
		}
		answer, err := http.DefaultClient.Do(request)
		if err != nil {
			return err
		}
		return answer.Body.Close()
	}}
}

func TestAWorkerSendsAndShowsWhatAProgramOnCoreQueued(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	mails := make(chan string, 100)
	mailer := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		mails <- string(body)
	}))
	t.Cleanup(mailer.Close)
	db, err := sql.Open("sqlite", filepath.Join(dir, "shop.db")+"?_pragma=busy_timeout(60000)")
	require.NoError(t, err)
	defer db.Close()
	require.NoError(t, db.Ping())
	vars := map[string]string{ // the same for both programs
		"APP_DEFERRED_TASK_MODE": "queue", "APP_DEFERRED_TASK_DATA_DIR": dir, "APP_OUTBOX_URL": "sqlite:" + filepath.Join(dir, "shop.db"),
		"APP_MAIL_TIMEOUT_SECONDS": "60", "APP_DEFERRED_TASK_BUDGET_SECONDS": "120", "APP_WORKER_ADDR": "127.0.0.1:0", "APP_LOG_LEVEL": "info",
	}
	command := func(args ...string) *exec.Cmd {
		self, err := os.Executable()
		require.NoError(t, err)
		cmd := exec.CommandContext(t.Context(), self, args...)
		cmd.Dir, cmd.Env = dir, []string{"TEST_MAIL_URL=" + mailer.URL}
		for name, value := range vars {
			cmd.Env = append(cmd.Env, name+"="+value)
		}
		return cmd
	}
	eventually := func(done func() bool) { require.Eventually(t, done, 2*time.Minute, 50*time.Millisecond) }

	app, err := core.OpenWith(t.Context(), core.Options{Vars: vars, Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, app.Shutdown(context.Background())) })
	mail, err := runner.Register(app.Runner, mailService(mailer.URL))
	require.NoError(t, err)
	require.NoError(t, mail.Defer(t.Context(), "ann"))
	require.NoError(t, mail.Defer(t.Context(), "nobody", runner.ID("order-7")))
	eventually(func() bool { return mail.DeferTx(t.Context(), db, "bob") == nil }) // The relay creates the table.

	running := command()
	log, err := running.StderrPipe()
	require.NoError(t, err)
	require.NoError(t, running.Start())
	t.Cleanup(func() { _ = running.Wait() }) // The test's context has killed it by then.
	var address string
	for lines := bufio.NewScanner(log); address == ""; address = regexp.MustCompile(`http://127\S+`).FindString(lines.Text()) {
		require.True(t, lines.Scan(), "the worker ended before it listened")
		assert.NotRegexp(t, "no vendor|check this setting", lines.Text())
	}
	go io.Copy(io.Discard, log) //nolint:errcheck // It ends with the worker.
	get := func(path string) string {
		answer, err := http.Get(address + path)
		if err != nil {
			return err.Error()
		}
		defer answer.Body.Close()
		body, _ := io.ReadAll(answer.Body)
		return string(body)
	}

	for missing := map[string]bool{"ann": true, "bob": true}; len(missing) > 0; {
		delete(missing, <-mails)
	}
	eventually(func() bool {
		tasks := gjson.Get(get("/v1/status"), "services.mail.tasks")
		return tasks.Get("delivered").Int() >= 2 && tasks.Get("dead").Int() >= 1
	})
	assert.Contains(t, get("/"), "<title>")
	eventually(func() bool { return strings.Contains(get("/v1/dead/mail"), "no such user") })
	eventually(func() bool {
		found, _ := command("find", "order-7").Output()
		return strings.Contains(string(found), "dead")
	})
}

package core_test

import (
	"context"
	"database/sql"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/core"
	"github.com/postlude-dev/postlude/runner"
)

func open(t *testing.T, options core.Options) *core.App {
	t.Helper()
	if options.Vars["APP_DEFERRED_TASK_DATA_DIR"] == "" {
		options.Vars["APP_DEFERRED_TASK_DATA_DIR"] = t.TempDir()
	}
	if options.Logger == nil {
		options.Logger = slog.New(slog.DiscardHandler)
	}
	app, err := core.OpenWith(t.Context(), options)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, app.Shutdown(context.Background())) })
	return app
}

// register adds the service mail, whose batches arrive on the channel.
func register(t *testing.T, app *core.App) (*runner.Lane[string], chan []string) {
	t.Helper()
	sent := make(chan []string, 10)
	lane, err := runner.Register(app.Runner, runner.Service[string]{Name: "mail", Send: func(_ context.Context, batch []string) error {
		sent <- batch
		return nil
	}})
	require.NoError(t, err)
	return lane, sent
}

func TestTheVariablesAndOptionsReachTheRunnerAndTheBreakers(t *testing.T) {
	outcomes := make(chan runner.Outcome, 10)
	app := open(t, core.Options{
		Vars:     map[string]string{"APP_CB_PAYMENT_THRESHOLD": "7", "APP_MAIL_BATCH_SIZE": "2"},
		Runner:   func(c *runner.Config) { c.OnOutcome = func(o runner.Outcome) { outcomes <- o } },
		Breakers: func(c *breaker.Config) { c.MaxBreakers = 2 },
	})
	mail, sent := register(t, app)
	app.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		assert.NoError(t, mail.Defer(r.Context(), "ann"))
		assert.NoError(t, mail.Defer(r.Context(), "bob"))
	})).ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil))
	assert.Equal(t, []string{"ann", "bob"}, <-sent)
	assert.Equal(t, runner.FateDelivered, (<-outcomes).Fate)

	payment, err := app.Breakers.Get("payment")
	require.NoError(t, err)
	assert.Equal(t, 7, payment.Settings().Threshold)
	_, err = app.Breakers.Get("third")
	require.ErrorContains(t, err, "MaxBreakers")
}

func TestOpenNamesEveryBadVariableOfTheEnvironment(t *testing.T) {
	t.Setenv("APP_CB_PAYMENT_THRESHOLD", "many")
	t.Setenv("APP_DEFERRED_TASK_MODE", "fast")
	_, err := core.Open(t.Context())
	require.ErrorContains(t, err, "APP_CB_PAYMENT_THRESHOLD must be a whole number")
	require.ErrorContains(t, err, "APP_DEFERRED_TASK_MODE must be inline or queue")
}

func TestTheRelaySendsTasksAndLeavesEventsToAnotherProcess(t *testing.T) {
	path := filepath.Join(t.TempDir(), "shop.db")
	db, err := sql.Open("sqlite", path+"?_pragma=busy_timeout(60000)")
	require.NoError(t, err)
	defer db.Close()
	require.NoError(t, db.Ping())
	app := open(t, core.Options{Vars: map[string]string{"APP_OUTBOX_URL": "sqlite:" + path}})
	mail, sent := register(t, app)
	eventually := func(done func() bool) { require.Eventually(t, done, time.Minute, 10*time.Millisecond) }

	eventually(func() bool { return mail.DeferTx(t.Context(), db, "from Go") == nil })
	assert.Equal(t, []string{"from Go"}, <-sent)
	const event = `{"type":"login"}`
	_, err = db.Exec("INSERT INTO postlude_outbox (body) VALUES (?), (?), (?), (?)",
		event, `{"servi`, `{"service":"mail","payload":"wrong","path":"/"}`, `{"service":"mail","payload":"from SQL","at":"2024-03-01 12:00:00+02"}`)
	require.NoError(t, err)
	assert.Equal(t, []string{"from SQL"}, <-sent)
	eventually(func() bool {
		var left string
		status, err := app.Runner.Status(t.Context())
		return db.QueryRow("SELECT group_concat(body) FROM postlude_outbox").Scan(&left) == nil && left == event &&
			err == nil && status.Services["outbox"].Tasks.Dead == 2
	})
}

// warnings returns a logger, and a channel with the text of each warning that it gets.
func warnings() (*slog.Logger, chan string) {
	lines := make(chan string, 100)
	return slog.New(slog.NewTextHandler(lineWriter(lines), &slog.HandlerOptions{Level: slog.LevelWarn})), lines
}

type lineWriter chan string

func (w lineWriter) Write(p []byte) (int, error) {
	if line := string(p); !strings.Contains(line, "store") { // A busy machine makes the breakers' file slow.
		w <- line
	}
	return len(p), nil
}

func TestAMisspeltServiceInAVariableDrawsOneWarning(t *testing.T) {
	log, lines := warnings()
	app := open(t, core.Options{Logger: log, Vars: map[string]string{
		"APP_CB_MIAL_THRESHOLD": "1", "APP_CB_PAYMENT_THRESHOLD": "1", "APP_CB_SEARCH_THRESHOLD": "1",
	}})
	register(t, app)
	for _, name := range []string{"mail", "payment", "payments"} {
		_, err := app.Breakers.Get(name)
		require.NoError(t, err)
	}
	require.Len(t, lines, 1)
	assert.Regexp(t, "APP_CB_MIAL_THRESHOLD.*did you mean APP_CB_MAIL_THRESHOLD", <-lines)
}

func TestInOrderOnAnUnorderedServiceDrawsOneWarning(t *testing.T) {
	for ordered, want := range map[string]int{"true": 0, "false": 1} {
		log, lines := warnings()
		mail, _ := register(t, open(t, core.Options{Logger: log, Vars: map[string]string{"APP_MAIL_ORDERED": ordered}}))
		for range 3 {
			require.NoError(t, mail.Defer(t.Context(), "hello", runner.InOrder("ann")))
		}
		if assert.Len(t, lines, want) && want > 0 {
			assert.Regexp(t, "InOrder.*APP_MAIL_ORDERED", <-lines)
		}
	}
}

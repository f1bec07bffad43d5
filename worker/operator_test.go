package worker

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"maps"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/runner"
)

// A stoppedFleet is the stores that an app left behind, with no process running.
type stoppedFleet struct {
	t    *testing.T
	vars map[string]string
}

func newStoppedFleet(t *testing.T) *stoppedFleet {
	t.Helper()
	vars := unhurried(t)
	vars["APP_CB_DEFAULT_THRESHOLD"], vars["APP_CB_DEFAULT_COOLDOWN_SECONDS"], vars["SUDO_USER"] = "1", "600", "on-call"
	return &stoppedFleet{t, vars}
}

// afterOutage gives a service one task delivered, two dead, one queued and an
// open breaker. text is in its errors and payloads.
func (f *stoppedFleet) afterOutage(service, text string) *stoppedFleet {
	t := f.t
	t.Helper()
	cfg, err := config.Load(f.vars)
	require.NoError(t, err)
	cfg.Logger = slog.New(slog.DiscardHandler)
	app, err := postlude.New(t.Context(), cfg)
	require.NoError(t, err)
	answers := map[string]error{"bad " + text: runner.Rejected(errors.New("refused " + text)), "late": errors.New("down " + text)}
	lane, err := runner.Register(app.Runner, runner.Service[string]{
		Name: service, Timeout: time.Minute,
		Send: func(_ context.Context, batch []string) error { return answers[batch[0]] },
	})
	require.NoError(t, err)
	for _, payload := range []string{"good", "bad " + text, "bad " + text, "late"} {
		require.NoError(t, lane.Defer(t.Context(), payload))
		require.NoError(t, app.Runner.Flush(t.Context()))
	}
	require.NoError(t, app.Shutdown(t.Context()))
	return f
}

func (f *stoppedFleet) run(args ...string) result {
	f.t.Helper()
	return runWorker(f.t, f.vars, "", args...)
}

// succeed tries again if the store did not answer in time, as on a busy machine. Nothing has changed then.
func (f *stoppedFleet) succeed(args ...string) result {
	f.t.Helper()
	r := f.run(args...)
	for deadline := time.Now().Add(patience); strings.Contains(r.stderr, "the store cannot be read") && time.Now().Before(deadline); {
		r = f.run(args...)
	}
	require.Zero(f.t, r.code, r.stderr)
	return r
}

func (f *stoppedFleet) fail(message string, args ...string) {
	f.t.Helper()
	r := f.run(args...)
	assert.NotZero(f.t, r.code)
	assert.Contains(f.t, r.stderr, message)
}

func printedJSON[T any](f *stoppedFleet, args ...string) (v T) {
	f.t.Helper()
	require.NoError(f.t, json.Unmarshal([]byte(f.succeed(append(args, "--json")...).stdout), &v))
	return v
}

func TestStatusTable(t *testing.T) {
	t.Parallel()
	r := newStoppedFleet(t).afterOutage("mail", "for now").succeed("status")
	assert.Equal(t, `Store: sqlite, healthy

ACT  dead_letters mail: tasks have become dead letters, 2 in all; the latest as rejected: refused for now
  Correct the cause, and run: worker dead retry mail. To give them up, run: worker dead purge mail

WAIT  breaker_open mail: the service is down, so its breaker is open; the last error was: down for now
  Wait. Queued tasks are sent when a probe succeeds.

SERVICE  BREAKER  DOWN FOR  PROBE IN  ACCEPTED  DELIVERED  IN FLIGHT  QUEUED  OLDEST  DEAD  DROPPED
mail     open     T 4         1          0          1       T 2     0

mail  last error, T ago: down for now
`, regexp.MustCompile(`(\d[\dm]*s +)+`).ReplaceAllString(r.stdout, "T "))
	assert.Empty(t, r.stderr)
}

func TestStatusSaysWhenItStartsAnEmptyStore(t *testing.T) {
	t.Parallel()
	f := newStoppedFleet(t)
	f.vars["APP_DEFERRED_TASK_DATA_DIR"] = filepath.Join(t.TempDir(), "elsewhere")
	r := f.succeed("status")
	assert.Contains(t, r.stdout, "No service")
	assert.Contains(t, r.stderr, "starting an empty store")
}

func TestOperatorsCommandsOnRedis(t *testing.T) {
	t.Parallel()
	redis, f := testserver.Redis(t), newStoppedFleet(t)
	f.vars["APP_DEFERRED_TASK_REDIS_URL"] = redis.URL()
	f.afterOutage("mail", "")
	f.vars["APP_DEFERRED_TASK_DATA_DIR"] = filepath.Join(t.TempDir(), "another-machine")

	f.succeed("dead", "retry")
	status := printedJSON[operate.Status](f, "status")
	assert.Equal(t, operate.Store{Kind: "redis"}, status.Store)
	assert.Equal(t, runner.Counts{Accepted: 4, Delivered: 1, Queued: 3}, status.Services["mail"].Tasks)
	assert.Equal(t, breaker.Open, status.Services["mail"].Breaker.State)
	assert.NoDirExists(t, f.vars["APP_DEFERRED_TASK_DATA_DIR"])

	redis.Kill()
	f.fail("the store cannot be read", "status")
	f.fail("the store cannot be read", "dead", "list")
}

func TestBreakerCommand(t *testing.T) {
	t.Parallel()
	f := newStoppedFleet(t).afterOutage("mail", "")

	r := f.succeed("breaker", "open", "mail", "--why", "a drill")
	assert.Equal(t, "mail is forced open.\n", r.stdout)
	assert.Regexp(t, `msg="breaker changed by hand" breaker=mail reason=forced_open who=on-call@\S+ why="a drill"`, r.stderr)
	assert.True(t, printedJSON[operate.Status](f, "status").Services["mail"].Breaker.Forced)
	assert.Equal(t, breaker.Closed, printedJSON[breaker.Status](f, "breaker", "release", "mail").State)
	assert.Equal(t, "mail is closed.\n", f.succeed("breaker", "reset", "mail").stdout, "a healthy service of the app's own stays known")

	f.fail(`no breaker is named "payment-api": there are ["mail"]`, "breaker", "open", "payment-api")
	f.succeed("breaker", "close", "payment-api", "--create")
	assert.Regexp(t, `payment-api +forced closed`, f.succeed("status").stdout)
	f.fail("must be one of", "breaker", "shut", "mail")
	f.vars["APP_CB_MAIL_STORE_URL"] = "memory:"
	f.fail("in its own memory", "breaker", "open", "mail")
}

func TestDeadCommand(t *testing.T) {
	t.Parallel()
	f := newStoppedFleet(t).afterOutage("mail", "address").afterOutage("sms", "number")

	list := f.succeed("dead", "list", "mail", "--limit", "1")
	assert.Regexp(t, `^ID +SERVICE +TASK +AGE +ATTEMPTS +REASON +MESSAGE\n\w+ +mail +\S+ +\w+s +\d +rejected +refused address\n$`, list.stdout)
	assert.Contains(t, list.stderr, "--after")
	assert.NotContains(t, f.succeed("dead", "list", "--json").stdout, "bad address")
	letters := printedJSON[operate.Page](f, "dead", "list", "mail", "--payloads").Letters
	require.Len(t, letters, 2)
	assert.Equal(t, `"bad address"`, string(letters[0].Payload))

	for _, id := range []string{letters[0].ID, letters[0].TaskID} {
		assert.Equal(t, letters[:1], printedJSON[operate.Page](f, "dead", "list", "--payloads", "--id", id).Letters)
	}

	retry := f.succeed("dead", "retry", "--id", letters[0].ID)
	assert.Equal(t, "Dead letters queued again: 1\n", retry.stdout)
	assert.Contains(t, retry.stderr, `msg="dead letters changed by hand" service=mail action=retry count=1 who=on-call@`)
	f.fail("found no dead letter", "dead", "retry", "--id", letters[0].ID)
	f.fail(`no service is named "mial"`, "dead", "purge", "mial")
	f.fail(`no service is named ""`, "dead", "purge", "")
	f.fail("found no dead letter", "dead", "purge", "--id", "")
	assert.Equal(t, operate.Changed{Count: 2}, printedJSON[operate.Changed](f, "dead", "purge", "sms"))

	services := printedJSON[operate.Status](f, "status").Services
	assert.Equal(t, runner.Counts{Accepted: 4, Delivered: 1, Queued: 2, Dead: 1}, services["mail"].Tasks)
	assert.Equal(t, runner.Counts{Accepted: 4, Delivered: 1, Queued: 1, Dropped: 2}, services["sms"].Tasks)
}

func TestOperatorsCommandsSendNothing(t *testing.T) {
	t.Parallel()
	box, err := sandbox.Start(sandbox.Config{})
	require.NoError(t, err)
	defer box.Close()
	f := newStoppedFleet(t)
	maps.Copy(f.vars, box.Env())
	cfg, err := config.Load(f.vars)
	require.NoError(t, err)
	cfg.Logger, cfg.Runner.Mode = slog.New(slog.DiscardHandler), runner.ModeQueue
	app, err := postlude.New(t.Context(), cfg)
	require.NoError(t, err)
	require.NoError(t, app.Track(t.Context(), event.Event{
		Type: event.PageView, Page: event.Page{URL: "https://shop.example/"}, Visitor: event.Visitor{UserAgent: "Mozilla/5.0"},
	}))
	require.NoError(t, app.Shutdown(t.Context()))

	f.succeed("breaker", "reset", "matomo")
	f.succeed("dead", "retry")
	assert.Equal(t, runner.Counts{Accepted: 1, Queued: 1}, printedJSON[operate.Status](f, "status").Services["matomo"].Tasks)
	assert.Empty(t, box.Matomo.Entries.All())
}

func TestTerminalEscapesStayText(t *testing.T) {
	t.Parallel()
	const escapes = "\x1b[2J\u009b\u202e\r\t\a\x7f\U000e0001"
	f := newStoppedFleet(t).afterOutage("mail"+escapes, escapes)

	for _, args := range [][]string{
		{"status"}, {"status", "--json"}, {"dead", "list", "--payloads"}, {"dead", "list", "--payloads", "--json"},
		{"dead", "purge", "other"}, {"dead", "purge", "--why", escapes}, {"breaker", "open", "mail" + escapes},
	} {
		r := f.run(args...)
		printed := r.stdout + r.stderr
		assert.Contains(t, printed, "[2J", args)
		assert.False(t, strings.ContainsFunc(printed, func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) }), "%q printed %q", args, printed)
	}
	assert.Contains(t, printedJSON[operate.Status](f, "status").Services, "mail"+escapes)
}

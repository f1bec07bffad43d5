package worker

import (
	"bytes"
	"context"
	"errors"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/alecthomas/kong"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/runner"
)

// patience bounds each wait. Only a failing test spends it.
const patience = 2 * time.Minute

// unhurried returns the settings of a worker with a data directory of its own, which
// takes a busy machine for no outage.
func unhurried(t *testing.T) map[string]string {
	t.Helper()
	return map[string]string{
		"APP_DEFERRED_TASK_DATA_DIR": t.TempDir(), "APP_DEFERRED_TASK_BUDGET_SECONDS": "120", "APP_CB_STORE_TIMEOUT_SECONDS": "30",
	}
}

type result struct {
	code           int
	stdout, stderr string
}

// runWorker runs a command line to its end, in this process.
func runWorker(t *testing.T, vars map[string]string, stdin string, args ...string) result {
	t.Helper()
	var stdout, stderr liveOutput
	code := execute(t.Context(), args, &environment{Stdin: strings.NewReader(stdin), Stdout: &stdout, Stderr: &stderr, vars: vars})
	return result{code, stdout.String(), stderr.String()}
}

// A background is a command that runs until it is stopped.
type background struct {
	stdout, stderr liveOutput
	stop           func() (code int)
}

func startWorker(t *testing.T, vars map[string]string, args ...string) *background {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	b, done := &background{}, make(chan int)
	go func() { done <- execute(ctx, args, &environment{Stdout: &b.stdout, Stderr: &b.stderr, vars: vars}) }()
	b.stop = sync.OnceValue(func() int { cancel(); return <-done })
	t.Cleanup(func() { b.stop() })
	return b
}

// A liveOutput can be read while a command writes to it.
type liveOutput struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (o *liveOutput) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buf.Write(p)
}

func (o *liveOutput) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buf.String()
}

// await returns the first match of pattern, once there is one.
func (o *liveOutput) await(t *testing.T, pattern string) string {
	t.Helper()
	re := regexp.MustCompile(pattern)
	require.Eventually(t, func() bool { return re.MatchString(o.String()) }, patience, 10*time.Millisecond, "no %s in %s", pattern, o)
	return re.FindString(o.String())
}

func TestEveryCommandHasHelpWithExamples(t *testing.T) {
	var visit func(node *kong.Node, path []string)
	visit = func(node *kong.Node, path []string) {
		got := runWorker(t, nil, "", append(path, "--help")...)
		assert.Equal(t, 0, got.code, path)
		assert.Regexp(t, `(?s)Examples?:.*\n +.*worker`, got.stdout, path)
		assert.Empty(t, got.stderr, path)
		for _, child := range node.Children {
			visit(child, append(slices.Clip(path), child.Name))
		}
	}
	visit(kong.Must(&commandLine{}).Model.Node, nil)
}

func TestVersion(t *testing.T) {
	got := runWorker(t, nil, "", "--version")
	assert.Equal(t, 0, got.code)
	assert.Regexp(t, `^worker \S+\n$`, got.stdout)
}

func TestAWrongCommandLineExitsWithTwo(t *testing.T) {
	got := runWorker(t, nil, "", "chek")
	assert.Equal(t, 2, got.code)
	assert.Contains(t, got.stderr, `did you mean "check"?`)
}

func TestSetupAddsServicesAndItsErrorEndsTheCommand(t *testing.T) {
	t.Parallel()
	run := func(setup func(*postlude.App) error, args ...string) result {
		var stdout, stderr liveOutput
		vars := unhurried(t)
		vars["APP_WORKER_ADDR"] = "0"
		code := execute(t.Context(), args, &environment{Stdout: &stdout, Stderr: &stderr, options: Options{Setup: setup, Version: "v9"}, vars: vars})
		return result{code, stdout.String(), stderr.String()}
	}
	addCRM := func(app *postlude.App) error {
		_, err := runner.Register(app.Runner, runner.Service[string]{Name: "crm", Send: func(context.Context, []string) error { return nil }})
		return err
	}
	assert.Contains(t, run(addCRM, "status").stdout, "\ncrm ")
	assert.Equal(t, "worker v9\n", run(addCRM, "--version").stdout)
	for _, command := range []string{"run", "check", "status"} {
		got := run(func(*postlude.App) error { return errors.New("no key for the CRM") }, command)
		assert.Equal(t, 1, got.code, command)
		assert.Contains(t, got.stderr, "setup: no key for the CRM", command)
	}
}

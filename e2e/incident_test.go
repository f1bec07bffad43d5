package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/browsertest"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/internal/problem"
)

// An incident is a worker that is to have one problem, and the places where an operator looks.
type incident struct {
	t      *testing.T
	code   string
	box    *sandbox.Sandbox
	vars   map[string]string
	worker *process

	stopRepeating func()
}

func newIncident(t *testing.T, code string) *incident {
	t.Helper()
	box, vars := deployment(t)
	return &incident{t: t, code: code, box: box, vars: vars, stopRepeating: func() {}}
}

func (i *incident) onRedis() *testserver.RedisServer {
	server := testserver.Redis(i.t)
	i.vars["APP_DEFERRED_TASK_REDIS_URL"] = server.URL()
	return server
}

func (i *incident) start() *incident {
	i.worker = launchWorker(i.t, i.vars).ready(i.t)
	return i
}

func (i *incident) restart() {
	i.worker.stop(i.t)
	i.start()
}

func (i *incident) command(args ...string) { runWorker(i.t, i.vars, 0, args...) }

func (i *incident) accept(body string) { i.worker.accept(i.t, "/v1/events", body) }

// repeat posts a body four times a second, whatever the answers, until stopRepeating.
func (i *incident) repeat(path, body string) {
	ctx, cancel := context.WithCancel(i.t.Context())
	var posting sync.WaitGroup
	i.stopRepeating = func() { cancel(); posting.Wait() }
	i.t.Cleanup(i.stopRepeating)
	posting.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(250 * time.Millisecond) {
			if answer, err := client.Post(i.worker.url+path, "application/json", strings.NewReader(body)); err == nil {
				answer.Body.Close()
			}
		}
	})
}

func (i *incident) status() (status operate.Status) {
	body, err := i.worker.get("/v1/status")
	require.NoError(i.t, err)
	require.NoError(i.t, json.Unmarshal(body, &status))
	return status
}

// problem returns the one with the incident's code, or the zero value.
func (i *incident) problem() problem.Problem {
	for _, p := range i.status().Problems {
		if p.Code == i.code {
			return p
		}
	}
	return problem.Problem{}
}

// awaitProblem asks once a second, since many workers run at once.
func (i *incident) awaitProblem(present bool) (p problem.Problem) {
	for deadline := time.Now().Add(2 * patience); ; time.Sleep(time.Second) {
		if p = i.problem(); present == (p.Code != "") {
			return p
		}
		require.True(i.t, time.Now().Before(deadline), "the status says %+v", i.status().Problems)
	}
}

// samples returns the lines of the problem's metric.
func (i *incident) samples() []string {
	body, err := i.worker.get("/metrics")
	require.NoError(i.t, err)
	return regexp.MustCompile(`(?m)^postlude_problem\{.*code="`+i.code+`".*\} 1$`).FindAllString(string(body), -1)
}

// oneBrowser lets only one Chromium run at a time.
var oneBrowser = make(chan struct{}, 1)

func (i *incident) assertShownEverywhere() {
	t, begun := i.t, time.Now()
	p := i.awaitProblem(true)
	t.Logf("it appeared after %.0f s: %s", time.Since(begun).Seconds(), p.Message)
	assert.NotEmpty(t, p.Fix)
	urgency, alert := "Wait", "PostludeStillWaiting|PostludeVendorDown"
	if p.NeedsAction {
		urgency, alert = "Act", "PostludeNeedsAction"
	}
	i.worker.awaitLog(t, "code="+i.code)

	await(t, "worker status shows it", func() bool {
		command := launchWorker(t, i.vars, "status", "--check")
		failed, unread := command.exitCode(t) == 1, strings.Contains(command.log(), "the store cannot be read")
		return strings.Contains(command.log(), strings.ToUpper(urgency)+"  "+i.code) && failed == (p.NeedsAction || unread)
	})

	var samples []string // A problem lapses while the worker stalls.
	await(t, "the metrics show it", func() bool { samples = i.samples(); return len(samples) > 0 })
	assert.Contains(t, samples[0], `action="`+strings.ToLower(urgency)+`"`)
	t.Run("alert", func(t *testing.T) { assertFires(t, alert, strings.TrimSuffix(samples[0], " 1")) })

	oneBrowser <- struct{}{}
	defer func() { <-oneBrowser }()
	t.Run("dashboard", func(t *testing.T) {
		tab := browsertest.Open(t, i.worker.url)
		tab.See("#problems", urgency+": ")
		tab.See("#problems", strings.ReplaceAll(i.code, "_", " "))
		tab.Await(fmt.Sprintf(`/^Needs action/.test(document.title) === %t && !/^All services/.test(document.title)`, p.NeedsAction))
	})
}

// assertFires has Prometheus's own tool run the rules on a series that stays at 1.
func assertFires(t *testing.T, alerts, series string) {
	t.Helper()
	promtool, err := exec.LookPath("promtool")
	if err != nil {
		t.Skip("promtool is not installed")
	}
	rules, err := filepath.Abs("../deploy/alerts.yml")
	require.NoError(t, err)
	file := filepath.Join(t.TempDir(), "test.yml")
	require.NoError(t, os.WriteFile(file, fmt.Appendf(nil, `
rule_files: [%q]
tests:
  - interval: 1m
    input_series: [{series: %q, values: 1x10}]
    promql_expr_test:
      - {expr: 'count(ALERTS{alertstate="firing", alertname=~"%s"})', eval_time: 7m, exp_samples: [{labels: "{}", value: 1}]}
`, rules, series, alerts), 0o600))
	out, err := exec.CommandContext(t.Context(), promtool, "test", "rules", file).CombinedOutput()
	assert.NoError(t, err, "%s", out)
}

func (i *incident) assertCleared() {
	i.awaitProblem(false)
	await(i.t, "the metrics do not show it", func() bool { return len(i.samples()) == 0 })
	if strings.Contains(i.worker.log(), "code="+i.code) { // unless it is a new process
		i.worker.awaitLog(i.t, `problem is over" code=`+i.code)
	}
}

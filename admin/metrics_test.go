package admin

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const alertRules = "../deploy/alerts.yml"

func TestMetrics(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Config{})
	f.outage()
	metrics := f.send("GET /metrics", "").body

	assert.Subset(t, strings.Split(metrics, "\n"), []string{
		`postlude_tasks_accepted_total{service="mail"} 4`,
		`postlude_tasks_total{outcome="delivered",service="mail"} 2`,
		`postlude_tasks_total{outcome="dead",service="mail"} 1`,
		`postlude_tasks_total{outcome="dropped",service="mail"} 0`,
		`postlude_task_reasons_total{kind="dead",reason="rejected",service="mail"} 1`,
		`postlude_task_failures_total{service="mail"} 1`,
		`postlude_backlog_tasks{service="mail"} 1`,
		`postlude_dead_letters{service="mail"} 1`,
		`postlude_breaker_state{service="mail",state="open"} 1`,
		`postlude_breaker_state{service="mail",state="closed"} 0`,
		`postlude_call_duration_seconds_count{service="mail"} 4`,
		`postlude_batch_size_bucket{service="mail",le="1"} 4`,
		`postlude_store_degraded{store="queue"} 0`,
	})

	for _, file := range []string{alertRules, "../docs/monitoring.md"} {
		text, err := os.ReadFile(file)
		require.NoError(t, err)
		for _, name := range regexp.MustCompile(`postlude_[a-z_]+`).FindAllString(string(text), -1) {
			assert.Contains(t, metrics, "# TYPE "+name+" ", "%s names %s, which is not exported", file, name)
		}
	}
}

func TestPromtoolAcceptsMetricsAndRules(t *testing.T) {
	t.Parallel()
	promtool, err := exec.LookPath("promtool")
	if err != nil {
		t.Skip("promtool is not installed")
	}
	f := newFixture(t, Config{})
	f.outage()
	f.service("odd \"name\"\\\n")

	for _, args := range [][]string{{"check", "metrics"}, {"check", "rules", alertRules}, {"test", "rules", "../deploy/alerts_test.yml"}} {
		cmd := exec.CommandContext(t.Context(), promtool, args...)
		cmd.Stdin = strings.NewReader(f.send("GET /metrics", "").body)
		out, err := cmd.CombinedOutput()
		assert.NoError(t, err, "promtool %s: %s", args, out)
	}
}

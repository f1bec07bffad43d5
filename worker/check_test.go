package worker

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// inDirWithEnvFile moves the test to a new directory whose .env holds text.
func inDirWithEnvFile(t *testing.T, text string) {
	t.Helper()
	t.Chdir(t.TempDir())
	require.NoError(t, os.WriteFile(".env", []byte(text), 0o600))
}

func checkJSON(t *testing.T, vars map[string]string, args ...string) checkReport {
	t.Helper()
	got := runWorker(t, vars, "", append([]string{"check", "--json"}, args...)...)
	var report checkReport
	require.NoError(t, json.Unmarshal([]byte(got.stdout), &report), got.stderr)
	assert.Equal(t, report.OK, got.code == 0)
	return report
}

func TestCheckShowsEachValueWithItsOrigin(t *testing.T) {
	inDirWithEnvFile(t, "\ufeffAPP_CB_DEFAULT_THRESHOLD=5\r\nexport APP_CB_META_COOLDOWN_SECONDS = 1m # a minute\r\n"+
		"APP_LOG_LEVEL=debug\r\nAPP_META_PIXEL_ID=1\r\nAPP_META_ACCESS_TOKEN_FILE=/missing\r\nAPP_LOG_FORMAT=json\r\n")
	vars := map[string]string{"APP_LOG_LEVEL": "warn", "APP_LOG_FORMAT": "", "APP_META_ACCESS_TOKEN": "s3cret"}
	report := checkJSON(t, vars)
	assert.Empty(t, report.Errors)
	assert.Empty(t, report.Warnings)
	assert.Subset(t, report.Settings, []checkSetting{
		{"APP_CB_META_THRESHOLD", "5", ".env:1, from APP_CB_DEFAULT_THRESHOLD"},
		{"APP_CB_META_COOLDOWN_SECONDS", "60", ".env:2"},
		{"APP_LOG_LEVEL", "warn", "environment"},
		{"APP_LOG_FORMAT", "json", ".env:6"},
		{"APP_META_ACCESS_TOKEN", "********", "environment"},
		{"APP_META_ENABLED", "true", "default"},
		{"APP_MATOMO_ENABLED", "false", "default"},
		{"APP_DEFERRED_TASK_BUDGET_SECONDS", "10", "default"},
	})

	text := runWorker(t, vars, "", "check")
	assert.Regexp(t, `\nAPP_CB_META_COOLDOWN_SECONDS +60 +\.env:2\n`, text.stdout)
	assert.NotContains(t, text.stdout, "s3cret")
	assert.Equal(t, 7, strings.Count(text.stdout, "\n"), "a heading, and the six that are set")
	assert.Equal(t, 1+len(report.Settings), strings.Count(runWorker(t, vars, "", "check", "--all").stdout, "\n"))
	assert.NoDirExists(t, ".postlude")
}

func TestCheckNamesTheLineOfEachProblem(t *testing.T) {
	inDirWithEnvFile(t, `APP_NAME="My shop
MAIL_FROM=${APP_NAME}
APP_CB_META_ON_OPEN=retry
APP_DEFERRED_TASK_REDIS_URL=redis://${REDIS_HOST}
APP_CB_META_TRESHOLD=5
APP_CB_SEARCH_THRESHOLD: 5
`)
	got := runWorker(t, nil, "", "check")
	assert.Equal(t, result{code: 1, stderr: `warning: APP_CB_META_TRESHOLD is not a setting: did you mean APP_CB_META_THRESHOLD? [.env:5]
error: APP_DEFERRED_TASK_REDIS_URL holds ${...}, which is not expanded: write the value out, or put it in single quotes to keep it as it is [.env:4]
error: APP_CB_META_ON_OPEN must be requeue or drop (it is "retry") [.env:3]
error: APP_CB_SEARCH_THRESHOLD has no = after its name: write NAME=value [.env:6]
`}, got)
}

func TestCheckWarnsOfACutSecretAndOfASecondValue(t *testing.T) {
	inDirWithEnvFile(t, "APP_WORKER_ADMIN_TOKEN=abc #def\nAPP_WORKER_INGEST_TOKEN='x#y' # fine\nAPP_LOG_LEVEL=info\nAPP_LOG_LEVEL=warn\nOTHER=1\nOTHER=2\n")
	assert.Equal(t, []checkProblem{
		{"APP_WORKER_ADMIN_TOKEN", "ends before the # on its line: put the value in quotes to show where the secret ends [.env:1]"},
		{"APP_LOG_LEVEL", "replaces another value on line 3 [.env:4]"},
	}, checkJSON(t, nil).Warnings)
}

func TestCheckFindsWhatOnlyTheStartWould(t *testing.T) {
	for want, vars := range map[string]map[string]string{
		"must differ": {"APP_WORKER_ADMIN_TOKEN": "same", "APP_WORKER_INGEST_TOKEN": "same"},
		"1000":        {"APP_META_PIXEL_ID": "1", "APP_META_ACCESS_TOKEN": "t", "APP_META_URL": "http://127.0.0.1:1", "APP_META_BATCH_SIZE": "5000"},
	} {
		report := checkJSON(t, vars)
		require.Len(t, report.Errors, 1, want)
		assert.Contains(t, report.Errors[0].Message, want)
	}
}

func TestCheckPassesAWebProcessesSettingsWithAWarning(t *testing.T) {
	report := checkJSON(t, map[string]string{"APP_DEFERRED_TASK_MODE": "queue", "APP_META_ENABLED": "true"})
	assert.True(t, report.OK)
	require.Len(t, report.Warnings, 1)
	assert.Contains(t, report.Warnings[0].Message, "APP_META_ACCESS_TOKEN")
}

func TestOnlyAnEnvFileThatWasAskedForMustExist(t *testing.T) {
	t.Chdir(t.TempDir())
	assert.True(t, checkJSON(t, nil).OK)
	require.NoError(t, os.Mkdir(".env", 0o700))
	assert.True(t, checkJSON(t, nil).OK)

	report := checkJSON(t, nil, "--env-file", "missing.env")
	require.Len(t, report.Errors, 1)
	assert.Contains(t, report.Errors[0].Message, "missing.env")
}

func TestCheckPostsToTheAlertURLOnlyWhenAsked(t *testing.T) {
	t.Chdir(t.TempDir())
	posts := make(chan string, 10)
	chat := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		posts <- string(body)
	}))
	defer chat.Close()
	vars := map[string]string{"APP_ALERT_URL": chat.URL + "/hooks/s3cret"}

	got := runWorker(t, vars, "", "check", "--connect")
	assert.Contains(t, got.stderr, "not tried: APP_ALERT_URL: add --test-alert")
	assert.NotContains(t, got.stdout+got.stderr, "s3cret")
	assert.Empty(t, posts)
	assert.Equal(t, []connection{{Name: "APP_ALERT_URL", Result: "ok"}}, checkJSON(t, vars, "--test-alert").Connections)
	assert.Contains(t, <-posts, "this is a test")

	assert.False(t, checkJSON(t, nil, "--test-alert").OK)
	assert.False(t, checkJSON(t, map[string]string{"APP_ALERT_URL": "hooks.test/s3cret"}).OK)
	vars["APP_HTTP_SERVICES"] = "alert"
	assert.False(t, checkJSON(t, vars, "--test-alert").OK, "the URL is then a service's")
}

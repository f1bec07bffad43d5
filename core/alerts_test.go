package core_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/core"
)

// receiver returns a URL, and a channel with the first bodies that are posted to it.
func receiver(t *testing.T) (string, chan string) {
	t.Helper()
	bodies := make(chan string, 100)
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		select {
		case bodies <- string(body):
		default:
		}
	}))
	t.Cleanup(server.Close)
	return server.URL, bodies
}

func TestAProgramOnCoreSaysThatItPostsNoAlerts(t *testing.T) {
	hook, _ := receiver(t)
	log, lines := warnings()
	open(t, core.Options{Logger: log, Vars: map[string]string{"APP_ALERT_URL": hook}})
	line := <-lines
	assert.Regexp(t, "APP_ALERT_URL.*posts no alerts.*core.PostAlerts", line)
	assert.NotContains(t, line, hook)
}

func TestAProgramOnCorePostsAlertsIfItAsksTo(t *testing.T) {
	t.Parallel()
	hook, alerts := receiver(t)
	file := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(file, nil, 0o600))
	open(t, core.Options{Alerts: core.PostAlerts(), Vars: map[string]string{"APP_ALERT_URL": hook, "APP_DEFERRED_TASK_DATA_DIR": file}})
	for gjson.Get(<-alerts, "code").Str != "queue_unavailable" {
		t.Log("another problem came first")
	}
}

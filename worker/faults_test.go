package worker

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

func TestStatusKeepsTheQueuesFiguresWhileTheBreakersStoreIsDown(t *testing.T) {
	t.Parallel()
	f, redis := newStoppedFleet(t).afterOutage("mail", "x"), testserver.Redis(t)
	f.vars["APP_CB_STORE_URL"], f.vars["APP_WORKER_ADDR"] = redis.URL(), "127.0.0.1:0"
	redis.Kill()
	got := runWorker(t, f.vars, "", "status")
	assert.Equal(t, 1, got.code)
	assert.Regexp(t, `(?m)^mail +closed +- +- +4 +1 +0 +1 `, got.stdout)
	assert.Regexp(t, `breaker_store: .*Redis: `, got.stdout)

	address := startWorker(t, f.vars).stderr.await(t, `http://127\S+`)
	answer, err := http.Get(address + "/metrics")
	require.NoError(t, err)
	defer answer.Body.Close()
	metrics, err := io.ReadAll(answer.Body)
	require.NoError(t, err)
	assert.Contains(t, string(metrics), `postlude_backlog_tasks{service="mail"} 1`)
	assert.Contains(t, string(metrics), `postlude_problem{action="wait",code="breaker_store",service=""} 1`)
}

func TestStatusSaysThatABreakerIsOff(t *testing.T) {
	t.Parallel()
	for _, setting := range [][2]string{{"APP_CB_ENABLED", "false"}, {"APP_CB_META_THRESHOLD", "999999"}} {
		vars := newStoppedFleet(t).vars
		vars["APP_META_ENABLED"], vars["APP_DEFERRED_TASK_MODE"], vars[setting[0]] = "true", "queue", setting[1]
		assert.Regexp(t, `(?m)^meta +off `, runWorker(t, vars, "", "status").stdout, setting)
	}
}

func TestQueuePurgeDeletesTheBacklogOfAServiceThatIsGone(t *testing.T) {
	t.Parallel()
	f := newStoppedFleet(t).afterOutage("mail", "x")
	assert.Equal(t, 1, runWorker(t, f.vars, "", "queue", "purge", "meil").code)
	got := runWorker(t, f.vars, "", "queue", "purge", "mail", "--why", "gone")
	assert.Equal(t, "Tasks deleted: 1\n", got.stdout)
	assert.Contains(t, got.stderr, "queue changed by hand")
	assert.Contains(t, runWorker(t, f.vars, "", "status").stdout, "dropped: 1 queue_purged")
}

func TestFindSaysWhatBecameOfAnOrder(t *testing.T) {
	t.Parallel()
	vars := newSendRig(t, "APP_").vars
	runWorker(t, vars, `{"type":"purchase","currency":"EUR","order":{"id":1042,"total":5},"consent":{"marketing":false}}`, "send", "-")
	assert.Regexp(t, `(?s)\nmatomo +purchase +delivered .*\nmeta +purchase +skipped +\S+ +no_consent\n`, runWorker(t, vars, "", "find", "1042").stdout)
	assert.Equal(t, "No task with this id is on record.\n", runWorker(t, vars, "", "find", "1043").stdout)
}

func TestAProxyInTheEnvFileDrawsAWarning(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "proxy.env")
	require.NoError(t, os.WriteFile(file, []byte("HTTP_PROXY=http://127.0.0.1:3128\n"), 0o600))
	got := runWorker(t, nil, "", "check", "--env-file", file)
	assert.Contains(t, got.stdout+got.stderr, "HTTP_PROXY has no effect in this file")
}

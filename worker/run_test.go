package worker

import (
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTheWorkerSendsToTheSandboxEvenInQueueMode(t *testing.T) {
	box := startWorker(t, nil, "sandbox", "--addr", "127.0.0.1:0")
	box.stderr.await(t, "fake vendors are up")
	inDirWithEnvFile(t, box.stdout.String())

	worker := startWorker(t, map[string]string{"APP_WORKER_ADDR": "0", "APP_DEFERRED_TASK_MODE": "queue", "APP_LOG_FORMAT": "json"})
	url := worker.stderr.await(t, `http://127\.0\.0\.1:\d+`)
	answer, err := http.Post(url+"/v1/events", "application/json", strings.NewReader(
		`{"type":"page_view","page":{"url":"https://shop.example/mugs"},"visitor":{"id":"s-1","user_agent":"Mozilla/5.0"}}`))
	require.NoError(t, err)
	answer.Body.Close()
	assert.Equal(t, http.StatusAccepted, answer.StatusCode)

	box.stderr.await(t, "matomo took .*mugs")
	assert.Equal(t, 0, worker.stop())
	assert.Contains(t, worker.stderr.String(), `"msg":"worker stopped"`)
	assert.Equal(t, 0, box.stop())
}

func TestTheWorkerNeedsTheCredentialsThatAWebProcessDoesWithout(t *testing.T) {
	got := runWorker(t, map[string]string{"APP_DEFERRED_TASK_MODE": "queue", "APP_META_ENABLED": "true"}, "", "run")
	assert.Equal(t, 1, got.code)
	assert.Contains(t, got.stderr, "APP_META_ENABLED needs APP_META_PIXEL_ID and APP_META_ACCESS_TOKEN")
}

func TestAnAddressInUseStopsTheStart(t *testing.T) {
	taken, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer taken.Close()
	got := runWorker(t, map[string]string{"APP_WORKER_ADDR": taken.Addr().String()}, "")
	assert.Equal(t, 1, got.code)
	assert.Contains(t, got.stderr, "APP_WORKER_ADDR")
}

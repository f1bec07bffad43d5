//go:build released

package e2e

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

// released is the commit of the last release. The tag keeps this test from a copy without git history.
const released = "ed188d3"

func TestAReleasedWorkerAndANewOneShareAQueue(t *testing.T) {
	source := t.TempDir()
	build := exec.Command("sh", "-c", `git -C .. archive `+released+` | tar -x -C "$0" && go build -C "$0" -buildvcs=false -o old ./cmd/worker`, source)
	out, err := build.CombinedOutput()
	require.NoError(t, err, "%s", out)

	for _, store := range []string{"sqlite", "redis"} {
		t.Run(store, func(t *testing.T) {
			t.Parallel()
			box, err := sandbox.Start(sandbox.Config{})
			require.NoError(t, err)
			t.Cleanup(func() { box.Close() })
			vars := box.Env()
			vars["APP_DEFERRED_TASK_DATA_DIR"], vars["APP_CB_DEFAULT_COOLDOWN_SECONDS"], vars["APP_CB_DEFAULT_MAX_COOLDOWN_SECONDS"] = t.TempDir(), "0.5", "1"
			if store == "redis" {
				vars["APP_DEFERRED_TASK_REDIS_URL"] = testserver.Redis(t).URL()
			}
			box.Meta.SetFault(sandbox.ServerError)
			box.Matomo.SetFault(sandbox.ServerError)
			// The new one comes first, so that the old one opens the new file.
			workers := []*process{launchWorker(t, vars).ready(t), launch(t, filepath.Join(source, "old"), vars).ready(t)}
			const orders = 200
			for i := range orders {
				workers[i%2].accept(t, "/v1/events", fmt.Sprintf(`{"type":"purchase","currency":"EUR","order":{"id":%d,"total":5},
					"page":{"url":"https://shop.example/"},"visitor":{"id":"s%[1]d","user_agent":"Mozilla/5.0"}}`, i+1))
			}
			box.Meta.SetFault(sandbox.Healthy)
			box.Matomo.SetFault(sandbox.Healthy)
			// Each time the old worker meets a newer bundle it puts that off, so the rest may come only after it has stopped.
			await(t, "the old worker's orders arrive", func() bool { return box.Meta.Events.Total() >= orders/2 })
			workers[1].stop(t)
			await(t, "every order arrives", func() bool { return box.Meta.Events.Total() >= orders && box.Matomo.Entries.Total() >= orders })
			atMeta, atMatomo := map[string]bool{}, map[string]bool{}
			for _, e := range box.Meta.Events.All() {
				atMeta[e.OrderID] = true
			}
			for _, e := range box.Matomo.Entries.All() {
				atMatomo[e.OrderID] = true
			}
			assert.Equal(t, []int{orders, orders}, []int{len(atMeta), len(atMatomo)})
			assert.Contains(t, workers[1].log(), "queue="+store)
		})
	}
}

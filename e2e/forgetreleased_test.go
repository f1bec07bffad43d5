//go:build released

package e2e

import (
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/integrations/sandbox"
)

func TestAReleasedWorkersBacklogForgetsAShopper(t *testing.T) {
	source := t.TempDir()
	out, err := exec.Command("sh", "-c", `git -C .. archive 57903b2 | tar -x -C "$0" && go build -C "$0" -buildvcs=false -o old ./cmd/worker`, source).CombinedOutput()
	require.NoError(t, err, "%s", out)

	for _, store := range []string{"sqlite", "redis"} {
		t.Run(store, func(t *testing.T) {
			t.Parallel()
			s := newShop(t, store)
			s.setFault(sandbox.ServerError)
			old := launch(t, filepath.Join(source, "old"), s.vars).ready(t)
			queueOrders(t, old)
			old.stop(t)

			s.forgetAndDrain(t, launchWorker(t, s.vars).ready(t), launchWorker(t, s.vars).ready(t))
		})
	}
}

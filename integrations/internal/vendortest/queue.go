package vendortest

import (
	"context"
	"log/slog"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/filequeue"
)

// Fleet returns a runner in queue mode, and a worker's runner on the same queue.
// Both stop with the test.
func Fleet(tb testing.TB) (web, worker *runner.Runner) {
	tb.Helper()
	path, quiet := filepath.Join(tb.TempDir(), "queue.db"), slog.New(slog.DiscardHandler)
	start := func(mode runner.Mode) *runner.Runner {
		queue, err := filequeue.Open(tb.Context(), path, filequeue.Config{Logger: quiet})
		require.NoError(tb, err)
		r, err := runner.New(runner.Config{Mode: mode, Queue: queue, Logger: quiet})
		require.NoError(tb, err)
		tb.Cleanup(func() {
			ctx, cancel := context.WithTimeout(context.Background(), Patience)
			defer cancel()
			assert.NoError(tb, r.Shutdown(ctx))
			assert.NoError(tb, queue.Close())
		})
		return r
	}
	return start(runner.ModeQueue), start(runner.ModeInline)
}

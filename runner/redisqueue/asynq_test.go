package redisqueue

import (
	"context"
	"log/slog"
	"runtime"
	"testing"
	"time"

	"github.com/hibiken/asynq"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/queuetest"
)

func TestAnAsynqWithOtherScriptsIsReportedAndStillDrains(t *testing.T) {
	t.Parallel()
	open := func(scripts map[string]script) *queue {
		q := New(testserver.Redis(t).Client(), Config{Logger: slog.New(slog.DiscardHandler)}).(*queue)
		q.scripts = scripts
		offers, _ := queuetest.Consume(t, q, queuetest.Wide)
		queuetest.Put(t, q, queuetest.Bundle(1))
		queuetest.Next(t, offers).Answer <- nil
		queuetest.AwaitTasks(t, q, 0)
		return q
	}
	known, other := open(knownScripts), open(nil)
	require.Eventually(t, func() bool { return len(other.Problems()) == 1 }, queuetest.Patience, 50*time.Millisecond)
	assert.Equal(t, "asynq_unknown", other.Problems()[0].Code)
	assert.Empty(t, known.Problems(), "the asynq in go.mod is the one that the interceptor knows")
}

// Not parallel, because it measures the process's memory.
func TestAStoppedConsumerLeavesNothingBehind(t *testing.T) {
	client := testserver.Redis(t).Client()
	live := func() int64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc)
	}
	consume := func() {
		_, stop := queuetest.Consume(t, New(client, Config{}).(*queue), backend.Window{Bundles: 512, Bytes: 1})
		stop()
	}
	consume()
	before := live()
	for range 50 {
		consume()
	}
	assert.Eventually(t, func() bool { return live()-before < 50*20<<10 }, queuetest.Patience, 200*time.Millisecond)
}

func TestABundleThatArrivesDuringAStopIsNotHandled(t *testing.T) {
	t.Parallel()
	stopped, stop := context.WithCancel(t.Context())
	stop()
	handled := false
	c := &consumer{usage: backend.NewUsage(queuetest.Wide), handle: func(ctx context.Context, _ *backend.Bundle) error {
		handled = true
		return ctx.Err()
	}}
	require.Error(t, c.process(stopped, t.Context(), asynq.NewTask(taskType, nil)))
	assert.False(t, handled, "asynq would requeue it while its tasks are in a call")
}

package core_test

import (
	"context"
	"database/sql"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/core"
	"github.com/postlude-dev/postlude/runner"
)

// behindADeadRedis returns the variables of an app whose file opens in the background, and is all that it has.
func behindADeadRedis(dir string) map[string]string {
	return map[string]string{"APP_DEFERRED_TASK_REDIS_URL": "unix://" + filepath.ToSlash(dir) + "/none.sock", "APP_DEFERRED_TASK_DATA_DIR": dir}
}

func TestWithRedisOpenDoesNotWaitForTheFileButADurableTaskDoes(t *testing.T) {
	dir := t.TempDir()
	other, err := sql.Open("sqlite", filepath.Join(dir, "queue.db")+"?_txlock=immediate&_pragma=journal_mode(WAL)")
	require.NoError(t, err)
	defer other.Close()
	lock, err := other.Begin()
	require.NoError(t, err)

	app := open(t, core.Options{Vars: behindADeadRedis(dir), Runner: func(c *runner.Config) { c.Mode = runner.ModeQueue }})
	mail, _ := register(t, app)
	stored := make(chan error, 1)
	go func() { stored <- mail.Defer(t.Context(), "ann", runner.Durable()) }()
	require.NoError(t, lock.Rollback())
	require.NoError(t, <-stored)
	require.NoError(t, app.Shutdown(context.Background()))

	_, sent := register(t, open(t, core.Options{Vars: map[string]string{"APP_DEFERRED_TASK_DATA_DIR": dir}}))
	assert.Equal(t, []string{"ann"}, <-sent)
}

func TestWithRedisABadDataDirectoryIsReported(t *testing.T) {
	reported := func(app *core.App) bool {
		status, err := app.Runner.Status(t.Context())
		return err == nil && slices.ContainsFunc(status.Problems, func(p runner.Problem) bool {
			return p.Code == "queue_unavailable" && p.NeedsAction
		})
	}
	t.Run("at once, if it cannot be made", func(t *testing.T) {
		file := filepath.Join(t.TempDir(), "file")
		require.NoError(t, os.WriteFile(file, nil, 0o600))
		log, lines := warnings()
		app := open(t, core.Options{Vars: behindADeadRedis(file), Logger: log})
		assert.Regexp(t, "could not be opened.*APP_DEFERRED_TASK_DATA_DIR", <-lines)
		assert.True(t, reported(app))
	})
	t.Run("with no task or service, if the file cannot be opened", func(t *testing.T) {
		dir := t.TempDir()
		require.NoError(t, os.Mkdir(filepath.Join(dir, "queue.db"), 0o700))
		app := open(t, core.Options{Vars: behindADeadRedis(dir), Logger: slog.New(slog.DiscardHandler)})
		assert.Eventually(t, func() bool { return reported(app) }, time.Minute, 10*time.Millisecond)
	})
}

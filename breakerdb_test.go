package postlude_test

import (
	"database/sql"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/breaker"
)

func apiBreaker(t *testing.T, app *postlude.App) *breaker.Breaker {
	t.Helper()
	b, err := app.Breakers.Get("api")
	require.NoError(t, err)
	return b
}

func TestTheBreakersFileIsOpenedOnceThatWorksAndAgainWhenItIsDeleted(t *testing.T) {
	cfg, _ := settings(t, nil)
	file := filepath.Join(cfg.DataDir, "breakers.db")
	require.NoError(t, os.MkdirAll(file, 0o700))
	app := start(t, cfg)
	require.Eventually(t, app.Breakers.Degraded, time.Minute, 5*time.Millisecond)
	require.ErrorContains(t, app.Breakers.StoreErr(), file)

	require.NoError(t, os.Remove(file))
	require.Eventually(t, func() bool { return !app.Breakers.Degraded() }, time.Minute, 5*time.Millisecond)
	require.NoError(t, apiBreaker(t, app).ForceOpen(t.Context(), "ann", ""))
	other := start(t, cfg)
	assert.True(t, apiBreaker(t, other).Status().Forced)
	stop(t, other)

	for _, suffix := range []string{"-wal", "-shm", ""} {
		require.NoError(t, os.RemoveAll(file+suffix))
	}
	restarted := apiBreaker(t, start(t, cfg))
	require.Eventually(t, func() bool { return restarted.Status().Forced }, time.Minute, 5*time.Millisecond)
}

func TestATableThatIsNotTheBreakersNamesItsVariable(t *testing.T) {
	file := filepath.Join(t.TempDir(), "shop.db")
	db, err := sql.Open("sqlite", file)
	require.NoError(t, err)
	_, err = db.Exec("CREATE TABLE circuit_breaker_states (service TEXT)")
	require.NoError(t, err)
	require.NoError(t, db.Close())

	cfg, log := settings(t, map[string]string{"APP_CB_STORE_URL": "sqlite:" + file})
	app := start(t, cfg)
	apiBreaker(t, app).Status()
	require.ErrorContains(t, app.Breakers.StoreErr(), "APP_CB_STORE_TABLE")
	stop(t, app)
	assert.Contains(t, log.String(), "APP_CB_STORE_TABLE")
}

package worker

import (
	"database/sql"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestStatusCheckFailsWhileRowsWaitAndNoProcessRuns(t *testing.T) {
	t.Parallel()
	f, path := newStoppedFleet(t), filepath.Join(t.TempDir(), "shop.db")
	f.vars["APP_OUTBOX_URL"] = "sqlite://" + path
	db, err := sql.Open("sqlite", path)
	require.NoError(t, err)
	defer db.Close()
	execute := func(statement string) {
		_, err := db.ExecContext(t.Context(), statement)
		require.NoError(t, err)
	}
	execute("CREATE TABLE orders (id integer)")
	f.succeed("status", "--check")
	execute(f.succeed("outbox", "schema").stdout)
	f.succeed("status", "--check")

	execute(`INSERT INTO postlude_outbox (body) VALUES ('{"type":"page_view"}')`)
	got := f.run("status", "--check")
	assert.Equal(t, 1, got.code)
	assert.Contains(t, got.stdout, "ACT  outbox: no process is running, so the outbox is not relayed; rows that wait: 1")
}

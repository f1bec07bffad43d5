package filequeue_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/storage/sqlitefile"
	"github.com/postlude-dev/postlude/runner/filequeue"
)

// query returns the first column of a query's rows, as another process would see them.
func query(t *testing.T, path, statement string) (values []string) {
	t.Helper()
	db, err := sqlitefile.Open(t.Context(), path, nil)
	require.NoError(t, err)
	defer db.Close()
	rows, err := db.QueryContext(t.Context(), statement)
	require.NoError(t, err)
	defer rows.Close()
	for rows.Next() {
		var value string
		require.NoError(t, rows.Scan(&value))
		values = append(values, value)
	}
	require.NoError(t, rows.Err())
	return values
}

// The first release opens any file of version 1, and needs its own tables unchanged.
func TestAFileOfTheFirstReleaseGainsTablesAndKeepsItsOwn(t *testing.T) {
	t.Parallel()
	const definitions = `SELECT sql FROM sqlite_schema WHERE sql IS NOT NULL ORDER BY name`
	fixture, err := os.ReadFile("../testdata/v1.db")
	require.NoError(t, err)
	old, fresh := filepath.Join(t.TempDir(), "v1.db"), newPath(t)
	require.NoError(t, os.WriteFile(old, fixture, 0o600))
	first := query(t, old, definitions)

	for _, path := range []string{old, old, fresh} {
		require.NoError(t, open(t, path, filequeue.Config{}).Close())
		assert.Equal(t, []string{"1"}, query(t, path, `PRAGMA user_version`))
		assert.Subset(t, query(t, path, definitions), first)
		assert.Len(t, query(t, path, `SELECT id FROM identity`), 1)
	}
	assert.Equal(t, query(t, fresh, definitions), query(t, old, definitions))
	accounts, err := open(t, old, filequeue.Config{}).Accounts(t.Context())
	require.NoError(t, err)
	assert.Equal(t, int64(3), accounts["shop"].Tasks)
}

package sqlitefile_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/storage/sqlitefile"
)

func TestOpenRefusesAFileThatCanOnlyBeRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "queue.db")
	db, err := sqlitefile.Open(t.Context(), path, nil)
	require.NoError(t, err)
	require.NoError(t, db.Close())

	// Unlike a permission, an unknown write version in the header stops root too.
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	data[18] = 3
	require.NoError(t, os.WriteFile(path, data, 0o600))

	_, err = sqlitefile.Open(t.Context(), path, nil)
	require.ErrorContains(t, err, "readonly")
}

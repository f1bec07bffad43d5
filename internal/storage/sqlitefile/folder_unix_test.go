//go:build unix

package sqlitefile_test

import (
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/postlude-dev/postlude/internal/storage/sqlitefile"
)

func TestOpenNamesAFolderThatStaysLocked(t *testing.T) {
	folder, err := os.Open(t.TempDir())
	require.NoError(t, err)
	defer folder.Close()
	require.NoError(t, unix.Flock(int(folder.Fd()), unix.LOCK_EX))
	path := filepath.Join(folder.Name(), "queue.db")

	synctest.Test(t, func(t *testing.T) {
		_, err := sqlitefile.Open(t.Context(), path, nil)
		require.EqualError(t, err, "lock the folder "+folder.Name()+": another process keeps it locked")
	})
	require.NoFileExists(t, path)
}

//go:build unix

package sqlitefile

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const shared, alone = unix.LOCK_SH, unix.LOCK_EX

// withFolder runs fn while it holds a lock on the folder of path, which orders
// the processes that open and replace files there. Unlike a lock file, a folder
// needs no room and has the right owner. One that cannot be locked is used without.
func withFolder(ctx context.Context, path string, how int, fn func() error) error {
	folder, err := os.Open(filepath.Dir(path))
	if err != nil {
		return fn()
	}
	defer folder.Close()
	// A child that is being started holds a copy of the descriptor, so Close may not unlock.
	defer unix.Flock(int(folder.Fd()), unix.LOCK_UN) //nolint:errcheck // Close is the fallback.
	err = whileBusy(ctx, func() (bool, error) {
		if errors.Is(unix.Flock(int(folder.Fd()), how|unix.LOCK_NB), unix.EWOULDBLOCK) {
			return true, errors.New("another process keeps it locked")
		}
		return false, nil
	})
	if err != nil {
		return fmt.Errorf("lock the folder %s: %w", folder.Name(), err)
	}
	return fn()
}

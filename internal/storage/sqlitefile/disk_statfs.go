//go:build linux || darwin || freebsd

package sqlitefile

import "golang.org/x/sys/unix"

//nolint:unconvert,gosec // The fields' types differ between systems, and no disk overflows them.
func diskSpace(path string) (size, free int64) {
	var s unix.Statfs_t
	if unix.Statfs(path, &s) != nil {
		return 0, 0
	}
	return int64(s.Blocks) * int64(s.Bsize), int64(s.Bavail) * int64(s.Bsize)
}

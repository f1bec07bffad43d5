package sqlitefile

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	sqlite3 "modernc.org/sqlite/lib"
)

// Replaced reports whether the path no longer names the file that was opened.
func (f *File) Replaced() bool {
	now, err := os.Stat(f.path)
	return err != nil || !os.SameFile(now, f.info)
}

// KeptAside reports whether the file was renamed because it is damaged.
func (f *File) KeptAside() bool {
	entries, _ := os.ReadDir(filepath.Dir(f.path)) // A folder that is gone has no such file.
	return slices.ContainsFunc(entries, func(e fs.DirEntry) bool {
		info, err := e.Info()
		return err == nil && strings.Contains(e.Name(), ".damaged-") && os.SameFile(info, f.info)
	})
}

// DiskFull reports whether err says that the disk is full.
func DiskFull(err error) bool { return code(err) == sqlite3.SQLITE_FULL }

// HandleDamage returns err. If err says that the file is damaged, it first sets the
// file aside, unless another process already has.
func (f *File) HandleDamage(ctx context.Context, err error) error {
	if !damaged(err) {
		return err
	}
	var aside string
	failure := withFolder(ctx, f.path, alone, func() (err error) {
		if !f.Replaced() {
			aside, err = f.setAside()
		}
		return err
	})
	f.report(aside)
	return errors.Join(err, failure)
}

func damaged(err error) bool {
	c := code(err)
	return c == sqlite3.SQLITE_CORRUPT || c == sqlite3.SQLITE_NOTADB
}

// setAside renames the file and its log. The caller has the folder's exclusive lock.
func (f *File) setAside() (string, error) {
	aside := f.path + ".damaged-" + time.Now().UTC().Format("20060102T150405.000000000")
	for _, suffix := range []string{"-wal", "-shm", ""} {
		if err := os.Rename(f.path+suffix, aside+suffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", fmt.Errorf("set damaged file aside: %w", err)
		}
	}
	return aside, nil
}

func (f *File) report(aside string) {
	if aside != "" {
		f.log.Error("SQLite file is damaged: set aside with all it holds, and a new one started", "file", f.path, "kept_as", aside)
	}
}

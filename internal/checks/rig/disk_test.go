//go:build linux

package rig

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

// While no disk takes writes, tasks wait in memory and a stop loses them. So no
// fault here stops a process while that is so.

const queueFile = "queue.db"

func onSQLite(f *fleet) { f.dataDirs = []string{f.t.TempDir()} }

// onSmallDisk makes the first machine's data directory a file system of its own.
func onSmallDisk(store func(*fleet)) func(*fleet) {
	return func(f *fleet) {
		store(f)
		mountMemory(f.t, f.dataDirs[0], "256m")
	}
}

// mountMemory mounts a file system of the given size on dir, and returns dir.
func mountMemory(t *testing.T, dir, size string) string {
	t.Helper()
	require.NoError(t, unix.Mount("rig", dir, "tmpfs", 0, "size="+size))
	t.Cleanup(func() { assert.NoError(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

// diskFull needs onSmallDisk. It lasts until a worker has refused events for it.
var diskFull = fault{"disk full", func(f *fleet) {
	defer f.tally.admitDisorder()()
	filler, err := os.Create(filepath.Join(f.dataDirs[0], "filler"))
	require.NoError(f.t, err)
	for block := make([]byte, 1<<20); err == nil; {
		_, err = filler.Write(block)
	}
	require.ErrorIs(f.t, err, syscall.ENOSPC)
	filler.Close()
	// The file has room inside, which only a backlog uses up.
	before := f.vendors.Meta.Fault()
	setFault(f.bothVendors(), sandbox.ServerError)
	f.await("the worker refuses events", patience, func() bool { return !f.send(f.workers[0], ingest, 1000, bulky) })
	setFault(f.bothVendors(), before)
	f.pause(2 * time.Second)
	require.NoError(f.t, os.Remove(filler.Name()))
	f.awaitStorage()
}}

// onTinyDisk is one machine whose data directory has 24 MB.
func onTinyDisk(f *fleet) {
	onSQLite(f)
	mountMemory(f.t, f.dataDirs[0], "24m")
}

// backlogFillsDisk needs onTinyDisk. Nobody frees any space: the queue must empty itself.
var backlogFillsDisk = fault{"backlog fills the disk", func(f *fleet) {
	defer f.tally.admitDisorder()()
	heal := setFault(f.bothVendors(), sandbox.ServerError)
	f.await("the worker refuses events", patience, func() bool { return !f.send(f.workers[0], ingest, 1000, bulky) })
	assert.True(f.t, f.workers[0].hasProblem("queue_full"))
	f.pause(2 * time.Second)
	heal()
	f.awaitStorage()
}}

var redisAndDiskDown = fault{"Redis stopped and disk full", func(f *fleet) {
	f.redisDown(f.redis.nodes, (*testserver.RedisServer).Stop, func() { diskFull.inject(f) })
}}

// writesFail takes from the running processes the right to write to any file,
// as when a failing disk is remounted read-only.
var writesFail = fault{"disk refuses writes", func(f *fleet) {
	defer f.tally.admitDisorder()()
	limit := func(bytes uint64) {
		for _, p := range f.processes() {
			require.NoError(f.t, unix.Prlimit(p.current.pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: bytes, Max: unix.RLIM_INFINITY}, nil))
		}
	}
	limit(0)
	f.pause(2 * time.Second)
	limit(unix.RLIM_INFINITY)
	f.awaitStorage()
}}

// awaitStorage waits until no task is left in memory for want of a disk.
func (f *fleet) awaitStorage() {
	for _, worker := range f.workers {
		f.await("the worker takes events again", patience, func() bool { return f.send(worker, ingest, 1, "") })
	}
	time.Sleep(3 * time.Second) // Each process tries its disk once a second.
}

// readOnlyAtStart starts a web app on a read-only mount of the data directory,
// which root cannot write either. With healthy vendors it needs no queue.
var readOnlyAtStart = fault{"data directory read-only at start", func(f *fleet) {
	defer f.tally.admitDisorder()()
	dir, web := f.dataDirs[0], f.inlineWeb
	warnings := func() int { return strings.Count(web.log(), `action" code=queue_unavailable`) }
	before, readOnly := warnings(), f.t.TempDir()
	require.NoError(f.t, unix.Mount(dir, readOnly, "", unix.MS_BIND, ""))
	defer func() { assert.NoError(f.t, unix.Unmount(readOnly, unix.MNT_DETACH)) }()
	require.NoError(f.t, unix.MountSetattr(unix.AT_FDCWD, readOnly, 0, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY}))

	web.vars[dataDirVariable] = readOnly
	f.restart(web, syscall.SIGTERM)
	assert.Equal(f.t, before+1, warnings(), "one warning")
	f.pause(2 * time.Second)
	web.vars[dataDirVariable] = dir
	f.restart(web, syscall.SIGTERM)
}}

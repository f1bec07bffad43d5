//go:build linux

package rig

import (
	"bytes"
	"context"
	"database/sql"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/storage/sqlitefile"
)

// A damaged queue file is set aside with all it holds. The rig repairs a copy of
// it and, at the end, has a worker drain that: if anything in it was overwritten,
// promised events are missing.

// damagedAtRest is found by four processes that start at once.
var damagedAtRest = fault{"SQLite file damaged at rest", func(f *fleet) {
	defer f.tally.admitDisorder()() // What waits in the file arrives only when the copy is drained.
	for _, p := range f.processes() {
		f.stop(p, syscall.SIGTERM)
	}
	f.damage(0, func() { startTogether(f.processes()...) })
}}

// damagedInUse is found by one process, and the others must follow to the new file.
// It needs withDeadLetter.
var damagedInUse = fault{"SQLite file damaged in use", func(f *fleet) {
	defer f.tally.excuse(setAside)() // The bundles that were held are both sent and in the file.
	// The index of the dead letters: a listing reads it, once there is one, and
	// nothing here writes it, so no checkpoint undoes the damage.
	db := f.openQueueFile()
	var offset int64
	require.NoError(f.t, db.QueryRow(`SELECT (rootpage - 1) * page_size FROM sqlite_schema, pragma_page_size
		WHERE tbl_name = 'letters' AND type = 'index'`).Scan(&offset))
	f.await("the log is empty", patience, func() bool {
		var busy, pages, moved int
		require.NoError(f.t, db.QueryRow(`PRAGMA wal_checkpoint(TRUNCATE)`).Scan(&busy, &pages, &moved))
		return busy == 0
	})
	require.NoError(f.t, db.Close())
	f.damage(offset, func() { f.workers[0].ask(http.MethodGet, "/v1/dead/"+services[0]) })
}}

// withDeadLetter makes a dead letter before x. In an outage, no process need read the queue.
func withDeadLetter(x fault) fault {
	return fault{x.name, func(f *fleet) {
		undecodableEntry.inject(f)
		x.inject(f)
	}}
}

func (f *fleet) queuePath() string { return filepath.Join(f.dataDirs[0], queueFile) }

func (f *fleet) openQueueFile() *sql.DB {
	db, err := sqlitefile.Open(context.Background(), f.queuePath(), nil)
	require.NoError(f.t, err)
	return db.DB
}

// damage scribbles on the queue file, and lets the fleet find that.
func (f *fleet) damage(offset int64, find func()) {
	asides := func() []string {
		names, err := filepath.Glob(f.queuePath() + ".damaged-*[0-9]")
		require.NoError(f.t, err)
		return names
	}
	before := len(asides())
	scribble := bytes.Repeat([]byte("?"), 16)
	sound := f.exchange(f.queuePath(), offset, scribble)
	find()
	f.awaitStorage()
	require.Len(f.t, asides(), before+1, "the damaged file is set aside, and no other")
	aside := asides()[before]
	assert.True(f.t, slices.ContainsFunc(f.processes(), func(p *process) bool { return strings.Contains(p.log(), aside) }), "%s is reported", aside)

	dir := f.t.TempDir()
	for _, suffix := range []string{"", "-wal"} {
		if data, err := os.ReadFile(aside + suffix); !os.IsNotExist(err) {
			require.NoError(f.t, err)
			require.NoError(f.t, os.WriteFile(filepath.Join(dir, queueFile+suffix), data, 0o600))
		}
	}
	assert.Equal(f.t, scribble, f.exchange(filepath.Join(dir, queueFile), offset, sound))
	rescuer := f.newProcess(fmt.Sprint("rescuer-", len(f.rescuers)+1), "worker", 0)
	rescuer.vars[dataDirVariable] = dir
	f.rescuers = append(f.rescuers, rescuer)
}

// exchange writes data into a file, and returns what was there.
func (f *fleet) exchange(path string, offset int64, data []byte) []byte {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	require.NoError(f.t, err)
	defer file.Close()
	old := make([]byte, len(data))
	_, err = file.ReadAt(old, offset)
	require.NoError(f.t, err)
	_, err = file.WriteAt(data, offset)
	require.NoError(f.t, err)
	return old
}

// rescue drains the repaired files.
func (f *fleet) rescue() {
	startTogether(f.rescuers...)
	for _, rescuer := range f.rescuers {
		f.await("the repaired file is drained", patience, func() bool { return rescuer.queued() == 0 })
		rescuer.stop(syscall.SIGTERM)
	}
}

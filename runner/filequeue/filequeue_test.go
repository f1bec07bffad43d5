package filequeue_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/postlude-dev/postlude/internal/storage/sqlitefile"
	"github.com/postlude-dev/postlude/runner/filequeue"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/queuetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func open(t *testing.T, path string, cfg filequeue.Config) backend.Queue {
	t.Helper()
	q, err := filequeue.Open(t.Context(), path, cfg)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, q.Close()) })
	return q.(backend.Queue)
}

func newPath(t *testing.T) string {
	t.Helper()
	return filepath.Join(t.TempDir(), "new folder #1 100%", "queue.db")
}

// exec runs a statement on the file, as another process would.
func exec(t *testing.T, path, statement string) {
	t.Helper()
	db, err := sqlitefile.Open(t.Context(), path, nil)
	require.NoError(t, err)
	defer db.Close()
	_, err = db.ExecContext(t.Context(), statement)
	require.NoError(t, err)
}

func TestContract(t *testing.T) {
	t.Parallel()
	path := newPath(t)
	queuetest.Run(t, func(namespace string, maxBytes int64) backend.Queue {
		return open(t, path, filequeue.Config{Namespace: namespace, MaxBytes: maxBytes})
	})
}

func TestAWriteThatRunsOutOfTimeSaysSoAndStoresNothing(t *testing.T) {
	t.Parallel()
	q := open(t, newPath(t), filequeue.Config{})
	bundles := slices.Repeat([]*backend.Bundle{{Service: "shop", Data: []byte("x"), Tasks: 1}}, 1_000_000)
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Millisecond)
	defer cancel()
	rest, err := q.Put(ctx, bundles)
	require.ErrorIs(t, err, context.DeadlineExceeded)
	assert.Len(t, rest, len(bundles))
	accounts, err := q.Accounts(t.Context())
	require.NoError(t, err)
	assert.Empty(t, accounts)
}

func TestDeadLettersAreBounded(t *testing.T) {
	t.Parallel()
	path := newPath(t)
	q := open(t, path, filequeue.Config{})
	exec(t, path, fmt.Sprintf(`WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 3)
		INSERT INTO letters SELECT '/shop', 'e' || i, x'00' FROM n; UPDATE services SET letters = %d`, backend.MaxLetters))
	trimmed, err := q.AddLetters(t.Context(), "shop", []backend.Letter{{ID: "f1", Data: []byte("x")}, {ID: "f2", Data: []byte("x")}})
	require.NoError(t, err)
	assert.Equal(t, backend.Trimmed{Evicted: 2}, trimmed)
	page, err := q.Letters(t.Context(), "shop", "f", 10)
	require.NoError(t, err)
	assert.Equal(t, []backend.Letter{{ID: "e3", Data: []byte{0}}}, page)
}

func TestTwoConsumersNeverShareABundle(t *testing.T) {
	t.Parallel()
	path := newPath(t)
	a, b := open(t, path, filequeue.Config{}), open(t, path, filequeue.Config{})
	window := backend.Window{Bundles: 50, Bytes: 1 << 20}
	offersA, _ := queuetest.Consume(t, a, window)
	offersB, _ := queuetest.Consume(t, b, window)
	for i := range byte(100) {
		queuetest.Put(t, a, queuetest.Bundle(i))
	}
	seen := map[byte]bool{}
	for range 50 {
		seen[queuetest.Next(t, offersA).Data[0]] = true
		seen[queuetest.Next(t, offersB).Data[0]] = true
	}
	assert.Len(t, seen, 100)
}

func TestABundleWhoseLeaseRanOutGoesToAnotherConsumer(t *testing.T) {
	t.Parallel()
	path := newPath(t)
	a, b := open(t, path, filequeue.Config{}), open(t, path, filequeue.Config{})
	queuetest.Put(t, a, queuetest.Bundle(1))
	offersA, _ := queuetest.Consume(t, a, backend.Window{Bundles: 1, Bytes: 1})
	frozen := queuetest.Next(t, offersA)
	offersB, _ := queuetest.Consume(t, b, queuetest.Wide)
	exec(t, path, `UPDATE bundles SET due = 0`)

	taken := queuetest.Next(t, offersB)
	<-frozen.Context.Done()
	require.ErrorIs(t, context.Cause(frozen.Context), backend.ErrTakenBack)
	taken.Answer <- nil
	queuetest.AwaitTasks(t, b, 0)
}

func TestOnlyTheOwnerCanReadTheFile(t *testing.T) {
	t.Parallel()
	path := newPath(t)
	open(t, path, filequeue.Config{})
	for _, name := range []string{filepath.Dir(path), path, path + "-wal"} {
		info, err := os.Stat(name)
		require.NoError(t, err)
		assert.True(t, runtime.GOOS == "windows" || info.Mode().Perm()&0o077 == 0, name)
	}
}

func TestAFileOfALaterReleaseIsLeftAlone(t *testing.T) {
	t.Parallel()
	path := newPath(t)
	exec(t, path, `PRAGMA user_version = 2`)
	_, err := filequeue.Open(t.Context(), path, filequeue.Config{})
	require.ErrorContains(t, err, "format version 2")
	assert.FileExists(t, path)
}

func TestUpkeepDoesNotHoldUpWritersForAReader(t *testing.T) {
	t.Parallel()
	path := newPath(t)
	q := open(t, path, filequeue.Config{})
	other, err := sqlitefile.Open(t.Context(), path, nil)
	require.NoError(t, err)
	defer other.Close()
	reading, err := other.QueryContext(t.Context(), `SELECT name FROM sqlite_schema`)
	require.NoError(t, err)
	defer reading.Close()
	require.True(t, reading.Next())
	require.NoError(t, reading.Err())

	ctx, cancel := context.WithTimeout(t.Context(), 4*time.Second) // SQLite's own wait is 5 s.
	defer cancel()
	require.NoError(t, q.Check(ctx))
	require.NoError(t, q.Maintain(ctx))
	assert.NoError(t, q.Check(ctx))
}

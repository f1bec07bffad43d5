package runner_test

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/checks/testserver"
	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/filequeue"
	"github.com/postlude-dev/postlude/runner/redisqueue"
)

// The files in testdata hold what the first release stored for the service
// "shop": two tasks delivered, one dead, and three queued, of which "opt-in" is
// superseded. Every later release must pass these tests with the files unchanged.

func TestAVersion1SQLiteFileStillOpens(t *testing.T) {
	t.Parallel()
	checkVersion1(t, storedFile(t, "v1.db"))
}

func TestVersion1RedisKeysStillOpen(t *testing.T) {
	t.Parallel()
	checkVersion1(t, storedRedis(t, "v1.rdb"))
}

func checkVersion1(t *testing.T, q runner.Queue) {
	t.Helper()
	v := &vendor{}
	reader := start(t, setup{Config: runner.Config{Queue: q, Mode: runner.ModeQueue}})
	assert.Equal(t, runner.Counts{Accepted: 6, Delivered: 2, Queued: 3, Dead: 1}, reader.status().Tasks)
	assert.Equal(t, map[string]int64{"rejected": 1}, reader.status().Dead)
	dead := reader.dead()
	require.Len(t, dead, 1)
	assert.Equal(t, []string{"id-bad", "rejected", "no such product", `"bad"`}, []string{dead[0].TaskID, dead[0].Reason, dead[0].Message, string(dead[0].Payload)})
	n, err := reader.RetryAllDead(t.Context(), "shop")
	require.NoError(t, err)
	assert.Equal(t, 1, n)

	p := start(t, setup{Config: runner.Config{Queue: q}, Vendor: v, Service: runner.Service[string]{MaxAge: 100 * 365 * 24 * time.Hour}})
	require.Eventually(t, func() bool {
		return p.status().Tasks == runner.Counts{Accepted: 6, Delivered: 5, Dropped: 1}
	}, time.Minute, 20*time.Millisecond)
	assert.ElementsMatch(t, []string{"purchase", "view", "bad"}, v.taken())
	for _, c := range v.seen() {
		assert.Equal(t, "id-"+c.batch[0], c.ids[0])
	}
}

// storedFile opens a copy of a SQLite file in testdata.
func storedFile(t *testing.T, name string) runner.Queue {
	t.Helper()
	q, err := filequeue.Open(t.Context(), filepath.Join(copyOfTestdata(t), name), filequeue.Config{})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, q.Close()) })
	return q
}

// storedRedis starts a Redis on a copy of a dump in testdata.
func storedRedis(t *testing.T, name string) runner.Queue {
	t.Helper()
	server := testserver.Redis(t, "--dir", copyOfTestdata(t), "--dbfilename", name)
	return redisqueue.New(server.Client(), redisqueue.Config{})
}

func copyOfTestdata(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, os.DirFS("testdata")))
	return dir
}

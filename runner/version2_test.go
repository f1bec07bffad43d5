package runner_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
)

// The files v2.* in testdata hold what the second release stored for an ordered service with an
// account: one task delivered and in the history, three in order and compressed, and two
// scheduled, of which one is cancelled. Every later release must pass these tests with the files unchanged.

func TestAVersion2SQLiteFileStillOpens(t *testing.T) {
	t.Parallel()
	checkVersion2(t, storedFile(t, "v2.db"))
}

func TestVersion2RedisKeysStillOpen(t *testing.T) {
	t.Parallel()
	checkVersion2(t, storedRedis(t, "v2.rdb"))
}

func version2(q runner.Queue) setup {
	const century = 100 * 365 * 24 * time.Hour
	return setup{
		Config:  runner.Config{Queue: q, History: century},
		Service: runner.Service[string]{MaxAge: century, Ordered: true, Account: "pixel-1"},
	}
}

func checkVersion2(t *testing.T, q runner.Queue) {
	t.Helper()
	p := start(t, version2(q))
	found, err := p.Find(t.Context(), "1042")
	require.NoError(t, err)
	require.Len(t, found, 1)
	assert.Equal(t, []string{"shop", "purchase", "delivered"}, []string{found[0].Service, found[0].Kind, found[0].State})

	require.Eventually(t, func() bool {
		return p.status().Tasks == runner.Counts{Accepted: 6, Delivered: 5, Dropped: 1}
	}, time.Minute, 20*time.Millisecond)
	assert.Equal(t, map[string]int64{"cancelled": 1}, p.status().Dropped)
	padding := strings.Repeat(".", 500)
	assert.Contains(t, p.vendor.taken(), "later")
	assert.Equal(t, []string{"first" + padding, "second" + padding, "third" + padding},
		slices.DeleteFunc(p.vendor.taken(), func(task string) bool { return task == "later" }))
}

package runner_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
)

// The files erasure.* in testdata hold an erasure with one identifier of each kind, and a queue that it
// has not swept: an earlier task for each identifier, one of another shopper, and a later one.
// Every later release must pass this test with the files unchanged.

func TestAStoredErasureStillHolds(t *testing.T) {
	t.Parallel()
	for name, open := range map[string]func(*testing.T, string) runner.Queue{"erasure.db": storedFile, "erasure.rdb": storedRedis} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := start(t, setup{Config: runner.Config{Queue: open(t, name)}, Service: runner.Service[string]{MaxAge: 100 * 365 * 24 * time.Hour, About: aboutKind}})
			require.Eventually(t, func() bool { return p.status().Tasks.Queued == 0 }, time.Minute, 20*time.Millisecond)
			assert.ElementsMatch(t, []string{"u bob", "e ANN@mail.example"}, p.vendor.taken())
		})
	}
}

// aboutKind reads a task that is a letter for the kind of identifier, a space, and the identifier.
func aboutKind(task string) runner.Shopper {
	id := []string{task[2:]}
	return map[byte]runner.Shopper{'e': {Emails: id}, 'p': {Phones: id}, 'u': {UserIDs: id}, 'v': {VisitorIDs: id}}[task[0]]
}

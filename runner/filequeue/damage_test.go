package filequeue_test

import (
	"bytes"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/postlude-dev/postlude/runner/filequeue"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/queuetest"
)

// Opening a file finds damage to its header. Only a write finds the other.
var damageAt = map[string]int{"header": 0, "a page further in": 3 * 4096}

// damagedFile returns the path and the content of a queue file with junk at offset.
func damagedFile(t *testing.T, offset int) (string, []byte) {
	t.Helper()
	path := newPath(t)
	q := open(t, path, filequeue.Config{})
	queuetest.Put(t, q, queuetest.Bundle(1))
	require.NoError(t, q.Close())
	damaged, err := os.ReadFile(path)
	require.NoError(t, err)
	copy(damaged[offset:], bytes.Repeat([]byte("junk"), 3000))
	require.NoError(t, os.WriteFile(path, damaged, 0o600))
	return path, damaged
}

// requireSetAside returns the name of the one file that was set aside.
func requireSetAside(t *testing.T, path string, damaged []byte) string {
	t.Helper()
	aside, err := filepath.Glob(path + ".damaged-*[0-9]")
	require.NoError(t, err)
	require.Len(t, aside, 1)
	kept, err := os.ReadFile(aside[0])
	require.NoError(t, err)
	require.True(t, bytes.Equal(damaged, kept), "the file is kept as it was")
	return filepath.Base(aside[0])
}

// putPastDamage tries again after the write that finds the damage.
func putPastDamage(t *testing.T, q backend.Queue, n byte) error {
	t.Helper()
	rest, err := q.Put(t.Context(), []*backend.Bundle{queuetest.Bundle(n)})
	if err != nil {
		rest, err = q.Put(t.Context(), []*backend.Bundle{queuetest.Bundle(n)})
	}
	assert.Empty(t, rest)
	return err
}

func TestADamagedFileIsSetAsideWhole(t *testing.T) {
	t.Parallel()
	for name, offset := range damageAt {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path, damaged := damagedFile(t, offset)
			var log bytes.Buffer
			q := open(t, path, filequeue.Config{Logger: slog.New(slog.NewTextHandler(&log, nil))})
			require.NoError(t, putPastDamage(t, q, 2))
			assert.Equal(t, int64(3), queuetest.Account(t, q).Tasks)
			assert.Contains(t, log.String(), requireSetAside(t, path, damaged))
		})
	}
}

func TestQueuesThatFindDamageTogetherShareOneNewFile(t *testing.T) {
	t.Parallel()
	const queues, rounds = 8, 10
	for name, offset := range damageAt {
		for round := range rounds {
			t.Run(fmt.Sprint(name, " ", round), func(t *testing.T) {
				path, damaged := damagedFile(t, offset)
				var together errgroup.Group
				for n := range byte(queues) {
					together.Go(func() error {
						q, err := filequeue.Open(t.Context(), path, filequeue.Config{Logger: slog.New(slog.DiscardHandler)})
						if err != nil {
							return err
						}
						defer q.Close()
						return putPastDamage(t, q.(backend.Queue), n)
					})
				}
				require.NoError(t, together.Wait())
				requireSetAside(t, path, damaged)
				assert.Equal(t, int64(3*queues), queuetest.Account(t, open(t, path, filequeue.Config{})).Tasks)
			})
		}
	}
}

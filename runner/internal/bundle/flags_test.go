package bundle_test

import (
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
)

// Every later release must pass this test with the file unchanged.
func TestTheFlagsOfBlameStillDecode(t *testing.T) {
	t.Parallel()
	data, err := os.ReadFile("testdata/blame.bundle")
	require.NoError(t, err)
	tasks, err := bundle.Decode(data)
	require.NoError(t, err)
	assert.Equal(t, []bundle.Task{
		{ID: "failed", Payload: []byte(`1`), Since: 1797847200000, Attempts: 1, Flags: bundle.Failed},
		{ID: "blamed", Payload: []byte(`2`), Since: 1797847200000, Attempts: 2, Flags: bundle.Failed | bundle.Blamed},
	}, tasks)
}

package bundle_test

import (
	"encoding/binary"
	"hash/crc32"
	"os"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
)

var version1 = []bundle.Task{
	{ID: "order-1042", Payload: []byte(`{"total":59.9}`), Since: 1797847200000, Priority: 100, Flags: bundle.Durable},
	{
		ID: "καλάθι", Payload: []byte(`"🛒"`), Keys: "0123456789abcdefFEDCBA9876543210", Stamp: 1797847200000123, Since: 1797847200001,
		Priority: -1, Attempts: 3, Backoff: 2, BatchLimit: 500, Flags: bundle.NoResend | bundle.Replaceable,
	},
}

// Every later release must pass this test with the file unchanged.
func TestVersion1StillDecodes(t *testing.T) {
	t.Parallel()
	data, err := os.ReadFile("testdata/v1.bundle")
	require.NoError(t, err)
	tasks, err := bundle.Decode(data)
	require.NoError(t, err)
	assert.Equal(t, version1, tasks)
	assert.Equal(t, "0123456789abcdef", tasks[1].OwnKey())
	assert.Equal(t, []string{"0123456789abcdef", "FEDCBA9876543210"}, slices.Collect(tasks[1].EachKey))
}

func TestAnyDamageIsNoticed(t *testing.T) {
	t.Parallel()
	data := bundle.Encode([]*bundle.Task{&version1[0], &version1[1]})
	for i := range data {
		flipped := slices.Clone(data)
		flipped[i] ^= 2
		for _, damaged := range [][]byte{flipped, data[:i]} {
			_, err := bundle.Decode(damaged)
			require.ErrorIs(t, err, bundle.ErrDamaged, "at byte %d", i)
		}
	}
}

func FuzzDecode(f *testing.F) {
	data := bundle.Encode([]*bundle.Task{&version1[0], &version1[1]})
	f.Add(data[4 : len(data)-4])
	f.Add([]byte{0, 0, 0, 0, 0, 0, 0, 1})
	f.Fuzz(func(t *testing.T, body []byte) {
		framed := append([]byte("PLB\x01"), body...)
		tasks, err := bundle.Decode(binary.BigEndian.AppendUint32(framed, crc32.Checksum(framed, crc32.MakeTable(crc32.Castagnoli))))
		if err != nil {
			require.ErrorIs(t, err, bundle.ErrDamaged)
			return
		}
		again, err := bundle.Decode(bundle.Encode([]*bundle.Task{&tasks[0]}))
		require.NoError(t, err)
		assert.Equal(t, tasks[:1], again)
	})
}

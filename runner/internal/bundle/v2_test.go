package bundle_test

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/compress"
)

var version2 = []bundle.Task{
	{ID: "plain", Payload: bytes.Repeat([]byte("mug "), 1000), Since: 1797847200000, Flags: bundle.Named},
	{ID: "full", Payload: []byte(`1`), Stamp: 1797847200000124, Since: 1797847200000, Extra: &bundle.Extra{
		OrderKey: "0123456789abcdef", NotBefore: 1797847201000, UniqueKey: "FEDCBA9876543210", UniqueFor: 172800000,
		Trace: "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01", Kind: "purchase", Ref: "1042",
	}},
}

// Every later release must pass this test with the file unchanged.
func TestVersion2StillDecodes(t *testing.T) {
	t.Parallel()
	data, err := os.ReadFile("testdata/v2.bundle")
	require.NoError(t, err)
	tasks, err := bundle.Decode(data)
	require.NoError(t, err)
	assert.Equal(t, version2, tasks)
	assert.Less(t, len(data), 400)
	assert.Greater(t, bundle.MemSize(data), 4000)
}

func TestASmallBundleWithoutOptionalFieldsIsVersion1(t *testing.T) {
	t.Parallel()
	data, err := os.ReadFile("testdata/v1.bundle")
	require.NoError(t, err)
	assert.Equal(t, data, bundle.Encode([]*bundle.Task{&version1[0], &version1[1]}))
	tasks, err := bundle.Decode(bundle.Encode([]*bundle.Task{&version2[1]}))
	require.NoError(t, err)
	assert.Equal(t, version2[1:], tasks)
}

func TestABundleUnpacksToNoMoreThanItStates(t *testing.T) {
	t.Parallel()
	bomb := compress.Append(nil, make([]byte, 64<<20))
	for _, stated := range []int64{100, 64 << 20, -1} {
		data := append(binary.AppendVarint([]byte("PLB\x02"), stated), bomb...)
		_, err := bundle.Decode(binary.BigEndian.AppendUint32(data, crc32.Checksum(data, crc32.MakeTable(crc32.Castagnoli))))
		require.ErrorIs(t, err, bundle.ErrDamaged)
	}
}

// Package compress packs what the runner stores with Zstandard, and bounds what
// damaged data can unpack to.
package compress

import (
	"errors"

	"github.com/klauspost/compress/zstd"
)

// MaxSize is the most that Expand returns.
const MaxSize = 4 << 20

var errSize = errors.New("the data does not unpack to its stated size")

// The options are constant and valid, so neither constructor can fail.
var (
	encoder, _ = zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1),
		zstd.WithWindowSize(256<<10), zstd.WithEncoderCRC(false), zstd.WithAllLitEntropyCompression(true))
	decoder, _ = zstd.NewReader(nil, zstd.WithDecoderMaxMemory(MaxSize), zstd.WithDecodeAllCapLimit(true))
)

// The encoder makes a channel at its first use. One made inside a user's
// testing/synctest bubble would panic outside it.
func init() { Append(nil, []byte{0}) }

// Append appends the packed form of raw to b.
func Append(b, raw []byte) []byte { return encoder.EncodeAll(raw, b) }

// Expand unpacks data, which must give exactly size bytes.
func Expand(data []byte, size int64) ([]byte, error) {
	if size < 0 || size > MaxSize {
		return nil, errSize
	}
	// The decoder is faster with a little room to spare.
	raw, err := decoder.DecodeAll(data, make([]byte, 0, size+16))
	if err != nil || int64(len(raw)) != size {
		return nil, errors.Join(err, errSize)
	}
	return raw, nil
}

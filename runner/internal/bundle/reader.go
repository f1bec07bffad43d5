package bundle

import (
	"encoding/binary"

	"github.com/postlude-dev/postlude/runner/internal/compress"
)

// reader reads a bundle's body. After an error it returns zero values.
type reader struct {
	rest   []byte
	broken bool
}

func (r *reader) int() int64 {
	v, n := binary.Varint(r.rest)
	if n <= 0 {
		*r = reader{broken: true}
		return 0
	}
	r.rest = r.rest[n:]
	return v
}

func (r *reader) bytes() []byte {
	n := r.int()
	if n < 0 || n > int64(len(r.rest)) {
		*r = reader{broken: true}
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

func (r *reader) decompress() {
	if size := r.int(); size != 0 {
		raw, err := compress.Expand(r.rest, size)
		*r = reader{rest: raw, broken: err != nil}
	}
}

// extra reads a task's optional fields, and skips those that it does not know.
func (r *reader) extra() *Extra {
	var e Extra
	for tag := r.int(); tag != 0; tag = r.int() {
		switch tag {
		case tagOrderKey:
			e.OrderKey = string(r.bytes())
		case tagNotBefore:
			e.NotBefore = r.int()
		case tagUniqueKey:
			e.UniqueKey = string(r.bytes())
		case tagUniqueFor:
			e.UniqueFor = r.int()
		case tagTrace:
			e.Trace = string(r.bytes())
		case tagKind:
			e.Kind = string(r.bytes())
		case tagRef:
			e.Ref = string(r.bytes())
		default:
			if tag%2 == 0 {
				r.int()
			} else {
				r.bytes()
			}
		}
	}
	if e == noExtra {
		return nil
	}
	return new(e)
}

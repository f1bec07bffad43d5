package history

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/compress"
)

// A block is a version byte, the size of its steps as a varint, and their Zstandard
// frame. A step is three strings (service, state, reason), each led by its length;
// two times in Unix milliseconds (when it happened, when the tasks are due); and
// the number of its tasks. Each task is the digests of its id and of its reference,
// and a string that says what it reports. All numbers are varints.
const formatVersion = 1

// digest is what the history keeps of an id, which may name a shopper.
type digest [8]byte

func digestOf(id string) (d digest) {
	if id != "" {
		sum := sha256.Sum256([]byte(id))
		copy(d[:], sum[:])
	}
	return d
}

func appendString(b []byte, s string) []byte {
	return append(binary.AppendVarint(b, int64(len(s))), s...)
}

func encode(steps []step) []byte {
	var b []byte
	for _, s := range steps {
		b = appendString(appendString(appendString(b, s.Service), s.State), s.Reason)
		b = binary.AppendVarint(binary.AppendVarint(b, s.At.UnixMilli()), s.Due.UnixMilli())
		b = binary.AppendVarint(b, int64(len(s.tasks)))
		for _, t := range s.tasks {
			id, ref := digestOf(t.id), digestOf(t.ref)
			b = appendString(append(append(b, id[:]...), ref[:]...), t.kind)
		}
	}
	return compress.Append(binary.AppendVarint([]byte{formatVersion}, int64(len(b))), b)
}

// A match is a step of the task with an id.
type match struct {
	Record
	id digest
}

// search returns the steps of the tasks with the wanted id or reference. It
// ignores a block that it cannot read.
func search(block []byte, wanted digest) (found []match) {
	if len(block) == 0 || block[0] != formatVersion {
		return nil
	}
	size, n := binary.Varint(block[1:])
	raw, err := compress.Expand(block[1+max(n, 0):], size)
	if err != nil || !bytes.Contains(raw, wanted[:]) {
		return nil
	}
	in := bytes.NewBuffer(raw)
	number := func() int64 {
		n, _ := binary.ReadVarint(in) // It is zero at the end of the block.
		return n
	}
	text := func() string { return string(in.Next(int(min(max(number(), 0), compress.MaxSize)))) }
	for in.Len() > 0 {
		r := Record{Service: text(), State: text(), Reason: text(), At: time.UnixMilli(number()), Due: time.UnixMilli(number())}
		for n := number(); n > 0 && in.Len() > 0; n-- {
			var id, ref digest
			copy(id[:], in.Next(len(id)))
			copy(ref[:], in.Next(len(ref)))
			if r.Kind = text(); id == wanted || ref == wanted {
				found = append(found, match{r, id})
			}
		}
	}
	return found
}

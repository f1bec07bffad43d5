// Package bundle is the stored form of tasks.
//
// A bundle is the bytes "PLB", a version byte, a body, and the CRC-32C of all
// that, big-endian. Numbers are signed varints, and a byte string is its length
// followed by its bytes.
//
// In version 1 the body is the tasks. Each is seven numbers (flags, priority,
// since, attempts, backoff, batch limit, stamp) and three byte strings (id, keys,
// payload).
//
// In version 2 each task ends with its optional fields and a zero. A field is a
// tag and a value: a byte string if the tag is odd, and a number if it is even.
// The body is the size of the tasks followed by their Zstandard frame, or a zero
// followed by the tasks as they are.
package bundle

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"
	"sync"

	"github.com/postlude-dev/postlude/runner/internal/compress"
)

const (
	magic  = "PLB"
	header = len(magic) + 1
	// Version is the newest format that this release reads.
	Version = 2
	// compressFrom is the size below which compression saves too little.
	compressFrom = 2 << 10
)

// The tags of the optional fields.
const (
	tagOrderKey  = 1
	tagNotBefore = 2
	tagUniqueKey = 3
	tagUniqueFor = 4
	tagTrace     = 5
	tagKind      = 7
	tagRef       = 9
)

var (
	// ErrNewer says that a later release wrote the bundle.
	ErrNewer = errors.New("the bundle has a newer format version")
	// ErrDamaged says that the bytes are no whole bundle.
	ErrDamaged = errors.New("the queue entry is damaged or no bundle")
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	scratch    = sync.Pool{New: func() any { return new([]byte) }}
)

// Encode returns the bundle of the given tasks. It compresses all but small ones.
func Encode(tasks []*Task) []byte {
	size := sizeOf(tasks)
	if size < compressFrom || size > compress.MaxSize {
		return EncodePlain(tasks)
	}
	raw, _ := scratch.Get().(*[]byte)
	defer scratch.Put(raw)
	*raw = appendTasks(slices.Grow((*raw)[:0], size), tasks, true)
	b := binary.AppendVarint(begin(2, size/3), int64(len(*raw)))
	return end(compress.Append(b, *raw))
}

// EncodePlain is [Encode] without compression. It writes version 1, which every
// release reads, unless a task has optional fields.
func EncodePlain(tasks []*Task) []byte {
	if slices.ContainsFunc(tasks, func(t *Task) bool { return t.Extra != nil }) {
		return end(appendTasks(append(begin(2, sizeOf(tasks)), 0), tasks, true))
	}
	return end(appendTasks(begin(1, sizeOf(tasks)), tasks, false))
}

func sizeOf(tasks []*Task) (size int) {
	for _, t := range tasks {
		size += t.Size()
	}
	return size
}

func begin(version byte, size int) []byte {
	return append(append(make([]byte, 0, header+size+crc32.Size), magic...), version)
}

func end(b []byte) []byte { return binary.BigEndian.AppendUint32(b, crc32.Checksum(b, castagnoli)) }

func appendTasks(b []byte, tasks []*Task, optional bool) []byte {
	for _, t := range tasks {
		for _, n := range [...]int64{int64(t.Flags), int64(t.Priority), t.Since, int64(t.Attempts), int64(t.Backoff), int64(t.BatchLimit), t.Stamp} {
			b = binary.AppendVarint(b, n)
		}
		b = appendBytes(appendBytes(appendBytes(b, t.ID), t.Keys), t.Payload)
		if e := t.Extra; e != nil {
			b = appendNumberField(appendTextField(b, tagOrderKey, e.OrderKey), tagNotBefore, e.NotBefore)
			b = appendNumberField(appendTextField(b, tagUniqueKey, e.UniqueKey), tagUniqueFor, e.UniqueFor)
			b = appendTextField(appendTextField(appendTextField(b, tagTrace, e.Trace), tagKind, e.Kind), tagRef, e.Ref)
		}
		if optional {
			b = append(b, 0)
		}
	}
	return b
}

func appendBytes[S string | []byte](b []byte, s S) []byte {
	return append(binary.AppendVarint(b, int64(len(s))), s...)
}

func appendTextField(b []byte, tag int64, s string) []byte {
	if s == "" {
		return b
	}
	return appendBytes(binary.AppendVarint(b, tag), s)
}

func appendNumberField(b []byte, tag, n int64) []byte {
	if n == 0 {
		return b
	}
	return binary.AppendVarint(binary.AppendVarint(b, tag), n)
}

// MemSize returns the bytes that a bundle takes once it is decoded.
func MemSize(data []byte) int {
	if len(data) <= header || data[header-1] != 2 {
		return len(data)
	}
	size, _ := binary.Varint(data[header:])
	return max(len(data), int(min(size, compress.MaxSize)))
}

// Decode returns a bundle's tasks, whose payloads may share data's memory.
// Every version keeps the frame, so a damaged bundle never passes for a newer one.
func Decode(data []byte) ([]Task, error) {
	end := len(data) - crc32.Size
	if end < header || !bytes.HasPrefix(data, []byte(magic)) ||
		binary.BigEndian.Uint32(data[end:]) != crc32.Checksum(data[:end], castagnoli) {
		return nil, ErrDamaged
	}
	version, r := data[header-1], reader{rest: data[header:end]}
	if version > Version {
		return nil, ErrNewer
	}
	if version == 2 {
		r.decompress()
	}
	var tasks []Task
	for len(r.rest) > 0 {
		t := Task{
			Flags: Flags(r.int()), Priority: int(r.int()), Since: r.int(),
			Attempts: int(r.int()), Backoff: int(r.int()), BatchLimit: int(r.int()), Stamp: r.int(),
			ID: string(r.bytes()), Keys: string(r.bytes()), Payload: r.bytes(),
		}
		if version == 2 {
			t.Extra = r.extra()
		}
		if tasks == nil { // The tasks of a bundle tend to be alike.
			tasks = make([]Task, 0, 1+len(r.rest)/(t.Size()*7/8))
		}
		tasks = append(tasks, t)
	}
	if r.broken || len(tasks) == 0 {
		return nil, ErrDamaged
	}
	return tasks, nil
}

// Package bundle is the stored form of tasks.
//
// A bundle is the bytes "PLB", a version byte, the tasks, and the CRC-32C of
// all that, big-endian. In version 1 a task is seven signed varints (flags,
// priority, since, attempts, backoff, batch limit, stamp) and three byte strings
// (id, keys, payload), each led by its length as a signed varint.
package bundle

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
)

const (
	magic   = "PLB"
	version = 1
)

var (
	// ErrNewer says that a later release wrote the bundle.
	ErrNewer = errors.New("the bundle has a newer format version")
	// ErrDamaged says that the bytes are no whole bundle.
	ErrDamaged = errors.New("the queue entry is damaged or no bundle")
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Flags are a task's yes-or-no options.
type Flags uint8

// The flags of version 1.
const (
	Durable     Flags = 1 << iota // queued even where the operator drops
	NoResend                      // an unsure answer makes it a dead letter
	Replaceable                   // a later task under its first key supersedes it
)

// KeySize is the length of a key's digest.
const KeySize = 16

// Task is what is stored of a task.
type Task struct {
	ID      string
	Payload []byte
	// Keys are digests of the user's keys, KeySize bytes each, end to end.
	// Stamp orders the tasks under a key.
	Keys  string
	Stamp int64
	// Since is when the task's age began, in Unix milliseconds.
	Since    int64
	Priority int
	Attempts int
	// Backoff counts the delays served since the task was last split off.
	Backoff int
	// BatchLimit is the largest batch that the task may join; 0 is any.
	BatchLimit int
	Flags      Flags
}

// Has reports whether the flag is set.
func (t *Task) Has(f Flags) bool { return t.Flags&f != 0 }

// EachKey yields the task's keys.
func (t *Task) EachKey(yield func(string) bool) {
	for keys := t.Keys; len(keys) >= KeySize && yield(keys[:KeySize]); {
		keys = keys[KeySize:]
	}
}

// OwnKey returns the key under which the task can be superseded, or "".
func (t *Task) OwnKey() string {
	if !t.Has(Replaceable) || len(t.Keys) < KeySize {
		return ""
	}
	return t.Keys[:KeySize]
}

// Size is about the number of bytes that the task adds to a bundle.
func (t *Task) Size() int { return len(t.ID) + len(t.Keys) + len(t.Payload) + 32 }

// Encode returns the bundle of the given tasks.
func Encode(tasks []*Task) []byte {
	size := len(magic) + 1 + crc32.Size
	for _, t := range tasks {
		size += t.Size()
	}
	b := append(append(make([]byte, 0, size), magic...), version)
	for _, t := range tasks {
		for _, n := range [...]int64{int64(t.Flags), int64(t.Priority), t.Since, int64(t.Attempts), int64(t.Backoff), int64(t.BatchLimit), t.Stamp} {
			b = binary.AppendVarint(b, n)
		}
		b = appendBytes(appendBytes(appendBytes(b, t.ID), t.Keys), t.Payload)
	}
	return binary.BigEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

func appendBytes[S string | []byte](b []byte, s S) []byte {
	return append(binary.AppendVarint(b, int64(len(s))), s...)
}

// Decode returns a bundle's tasks, whose payloads share data's memory.
// Every version keeps the frame, so a damaged bundle never passes for a newer one.
func Decode(data []byte) ([]Task, error) {
	end := len(data) - crc32.Size
	if end <= len(magic) || !bytes.HasPrefix(data, []byte(magic)) ||
		binary.BigEndian.Uint32(data[end:]) != crc32.Checksum(data[:end], castagnoli) {
		return nil, ErrDamaged
	}
	if data[len(magic)] > version {
		return nil, ErrNewer
	}
	var tasks []Task
	r := reader{rest: data[len(magic)+1 : end]}
	for len(r.rest) > 0 {
		tasks = append(tasks, Task{
			Flags: Flags(r.int()), Priority: int(r.int()), Since: r.int(),
			Attempts: int(r.int()), Backoff: int(r.int()), BatchLimit: int(r.int()), Stamp: r.int(),
			ID: string(r.bytes()), Keys: string(r.bytes()), Payload: r.bytes(),
		})
	}
	if r.broken || len(tasks) == 0 {
		return nil, ErrDamaged
	}
	return tasks, nil
}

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

package bundle

import "cmp"

// Flags are a task's yes-or-no options. A release keeps the flags that it does not know.
type Flags uint8

// The flags.
const (
	Durable     Flags = 1 << iota // queued even where the operator drops
	NoResend                      // an unsure answer makes it a dead letter
	Replaceable                   // a later task under its first key supersedes it
	Named                         // the caller chose its id, so the history records it
	Failed                        // the breaker has counted a failure of it
	Blamed                        // it has failed again after the service had recovered
)

// KeySize is the length of a key's digest.
const KeySize = 16

// Task is what is stored of a task.
type Task struct {
	ID      string
	Payload []byte
	// Keys are digests of the user's keys, KeySize bytes each, end to end.
	Keys string
	// Stamp is the task's version: the Unix microsecond of its deferring, and unique
	// within its process. It is zero for a task that has no key of any kind and is not scheduled.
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
	// Extra is nil for most tasks, which keeps them small.
	Extra *Extra
}

// Extra holds the optional fields that version 2 added.
type Extra struct {
	// OrderKey is the digest of the key whose tasks are sent in order.
	OrderKey string
	// NotBefore, in Unix milliseconds, delays the task and the others with its OrderKey.
	NotBefore int64
	// UniqueKey is the digest of the key under which one task is sent in UniqueFor milliseconds.
	UniqueKey string
	UniqueFor int64
	// Trace is the W3C traceparent of the request that deferred the task.
	Trace string
	// Kind and Ref say what the task reports, such as "purchase" and an order's id.
	Kind, Ref string
}

var noExtra Extra

// Optional returns the optional fields for reading. It is never nil.
func (t *Task) Optional() *Extra { return cmp.Or(t.Extra, &noExtra) }

// Extend returns the optional fields for writing.
func (t *Task) Extend() *Extra {
	if t.Extra == nil {
		t.Extra = &Extra{}
	}
	return t.Extra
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

// Size is about the number of bytes that the task adds to a bundle, before compression.
func (t *Task) Size() int {
	size := len(t.ID) + len(t.Keys) + len(t.Payload) + 32
	if e := t.Extra; e != nil {
		size += len(e.OrderKey) + len(e.UniqueKey) + len(e.Trace) + len(e.Kind) + len(e.Ref) + 24
	}
	return size
}

// Compare orders tasks by the time of their deferring. Where the first release
// stored two within a millisecond, a page view comes before a purchase.
func Compare(a, b *Task) int {
	return cmp.Or(cmp.Compare(a.Since, b.Since), cmp.Compare(a.Stamp, b.Stamp), cmp.Compare(a.Priority, b.Priority))
}

package runner

import (
	"encoding/binary"
	"encoding/hex"
	"math/rand/v2"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
)

const (
	maxPayload = 256 << 10
	maxID      = 256
	maxKeys    = 8
)

// task is a task in memory. One part of the runner owns it at a time: a scope,
// a lane, a call, the function pool or the outbox.
type task struct {
	bundle.Task

	lane *lane     // nil for a function task
	fn   *function // nil for a typed task

	// A released task is either fresh, and counted in an epoch, or came from
	// the queue in a held bundle.
	epoch *epoch
	hold  *hold

	// until is the last moment at which a call may start: for a fresh task by
	// the budget, for a held one by its age.
	until  time.Time
	probes int // failed probes that it carried

	// Set on the way into the outbox.
	due    time.Time
	cause  *cause  // it is a dead letter
	ticket *ticket // a caller waits for the write
}

// cause says why a task is dead.
type cause struct {
	reason, message string
}

// The reasons for which the runner drops a task or makes it a dead letter.
const (
	reasonRejected    = "rejected"
	reasonUnsure      = "unsure"
	reasonAttempts    = "max_attempts"
	reasonAge         = "max_age"
	reasonUndecodable = "undecodable"

	reasonOpen       = "breaker_open"
	reasonFailed     = "failed"
	reasonBudget     = "out_of_budget"
	reasonOverload   = "overload"
	reasonSuperseded = "superseded"
	reasonDiscarded  = "discarded"
	reasonNotStored  = "not_stored"
	reasonShutdown   = "shutdown"
	reasonPanic      = "panic"
	reasonAbandoned  = "abandoned"

	reasonPurged      = "dead_purged"
	reasonDeadExpired = "dead_expired"
	reasonDeadEvicted = "dead_evicted"
)

func newTask(opts []Option) *task {
	t := &task{Task: bundle.Task{Priority: PriorityDefault}}
	for _, opt := range opts {
		opt(t)
	}
	return t
}

// weight is about the memory that the task takes.
func (t *task) weight() int { return t.Size() + 224 }

// leave ends this process's care for the task, which is settled or stored.
func (t *task) leave() {
	switch {
	case t.hold != nil:
		t.hold.leave()
	case t.epoch != nil:
		t.epoch.leave()
	}
}

func newID() string {
	var raw [16]byte
	binary.LittleEndian.PutUint64(raw[:8], rand.Uint64())
	binary.LittleEndian.PutUint64(raw[8:], rand.Uint64())
	var text [32]byte
	hex.Encode(text[:], raw[:])
	return string(text[:])
}

// partition splits tasks, in order, into those that match and the rest.
func partition(tasks []*task, match func(*task) bool) (yes, no []*task) {
	for _, t := range tasks {
		if match(t) {
			yes = append(yes, t)
		} else {
			no = append(no, t)
		}
	}
	return yes, no
}

package runner

import (
	"crypto/sha256"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
)

// The priorities that shop events take. Any int will do.
const (
	PriorityHigh    = 100 // purchases and checkouts
	PriorityDefault = 50
	PriorityLow     = 10 // page views
)

// Option is a choice for one task. Where two disagree, the later wins. An option
// on the wrong kind of task is an error from Defer.
type Option func(*task)

func newTask(opts []Option) *task {
	t := &task{Task: bundle.Task{Priority: PriorityDefault}}
	for _, opt := range opts {
		opt(t)
	}
	return t
}

// Priority orders the tasks that a process holds: higher goes first, and is shed
// last. Ties go in the order deferred. The queue itself is read oldest first.
func Priority(n int) Option {
	return func(t *task) { t.Priority = n }
}

// Durable puts a typed task in the queue before Defer returns, so that no crash
// loses it, and keeps it there whatever [OnOpen] says. Defer then waits for the
// write, which a timeout of its own bounds and a cancelled context does not
// undo, and fails with [ErrUnavailable] if there is no disk or Redis to take it.
func Durable() Option {
	return func(t *task) { t.Flags |= bundle.Durable }
}

// ID sets a typed task's id, of up to 256 bytes. The default is random.
// The runner does not deduplicate by it.
func ID(id string) Option {
	return func(t *task) { t.ID = id }
}

// Alone sends a typed task in a batch of its own.
func Alone() Option {
	return func(t *task) { t.BatchLimit = 1 }
}

// NoResend gives a typed task the fate [OnUnsureDead] when its call gets no answer,
// for calls that cost money when repeated.
func NoResend() Option {
	return func(t *task) { t.Flags |= bundle.NoResend }
}

// Key marks a typed task as the current state of something, such as one
// shopper's cart. If any process defers a later task under the same key to the
// same service before this one is sent, this one is dropped as superseded.
// Only a digest of the key is stored. A task has one such key; "" means none.
func Key(key string) Option {
	d := digest(key)
	return func(t *task) {
		t.Keys = d + t.Keys[len(t.OwnKey()):]
		t.Flags &^= bundle.Replaceable
		if d != "" {
			t.Flags |= bundle.Replaceable
		}
	}
}

// Supersedes drops the waiting tasks that have this [Key]. This task itself is
// always sent: a purchase ends the cart before it, and no later cart ends the purchase.
// It may be given for several keys; a task has at most 8 in all.
func Supersedes(key string) Option {
	d := digest(key)
	return func(t *task) { t.Keys += d }
}

func digest(key string) string {
	if key == "" {
		return ""
	}
	sum := sha256.Sum256([]byte(key))
	return string(sum[:bundle.KeySize])
}

// MaxCost is the time that a function task may take: it starts only if that much
// budget is left, and its context ends after it. It must be less than the budget.
// The default is 3 s, or half the budget if that is less.
func MaxCost(d time.Duration) Option {
	return func(t *task) { t.Function().Cost = d }
}

// Guard runs a function task behind the named breaker. A refusal drops the task.
func Guard(name string) Option {
	return func(t *task) { t.Function().Guard = name }
}

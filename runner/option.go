package runner

import (
	"time"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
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
// For an ordered service, priority decides only what is shed.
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
// [Runner.Find] finds the task by it. To send one task for an id, see [Unique].
func ID(id string) Option {
	return func(t *task) {
		if t.ID, t.Flags = id, t.Flags&^bundle.Named; id != "" {
			t.Flags |= bundle.Named
		}
	}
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
// [Lane.Cancel] ends it without a new task. Only a digest of the key is stored.
// A task has one such key; "" means none.
func Key(key string) Option {
	d := model.Digest(key)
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
	d := model.Digest(key)
	return func(t *task) { t.Keys += d }
}

// InOrder sends a typed task after the earlier tasks that have the same key, such as
// one shopper's events. A task that fails delays only its own key. It has an effect
// only on a service that is ordered: see [Service.Ordered]. "" means no key.
func InOrder(key string) Option {
	d := model.Digest(key)
	return func(t *task) { t.Extend().OrderKey = d }
}

// Unique sends only one of the tasks that any process defers to the service under
// this key less than d apart, and drops the others as duplicates. A task that
// becomes a dead letter or is dropped frees its key. "" or no positive d means no key.
func Unique(key string, d time.Duration) Option {
	digest := model.Digest(key)
	return func(t *task) {
		if digest != "" && d > 0 {
			t.Extend().UniqueKey, t.Extra.UniqueFor = digest, max(d.Milliseconds(), 1)
		} else if t.Extra != nil {
			t.Extra.UniqueKey, t.Extra.UniqueFor = "", 0
		}
	}
}

// After is [At] for the time d from now.
func After(d time.Duration) Option {
	return func(t *task) { t.Due = time.Now().Add(d) }
}

// At sends a typed task no earlier than the given time, which may be up to 30 days
// ahead, and normally within 3 s of it. The task waits in the queue, and its age
// starts at that time. A time that has passed means now.
func At(when time.Time) Option {
	return func(t *task) { t.Due = when }
}

// Reference says what a typed task reports, such as "purchase" and an order's id.
// [Runner.Find] then finds the task by that id too. Each may take 256 bytes.
func Reference(kind, id string) Option {
	return func(t *task) { t.Extend().Kind, t.Extra.Ref = kind, id }
}

// GeneratedID is [ID] for an id that no operator will ask about, so [Runner.Find]
// does not record it.
func GeneratedID(id string) Option {
	return func(t *task) { t.ID, t.Flags = id, t.Flags&^bundle.Named }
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

// Package backend states what the runner needs of a place that keeps tasks.
// Bundles and dead letters are opaque here: their formats belong to the runner.
package backend

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// Limits, each for one service.
const (
	DefaultMaxBytes = 2 << 30
	MaxLetters      = 100_000
	MaxLetterBytes  = 256 << 20
)

// LaterDelay is how long a bundle waits after its handler returned ErrLater.
const LaterDelay = time.Minute

var (
	// ErrLater asks for a bundle to be offered again after LaterDelay.
	ErrLater = errors.New("bundle left for later")
	// ErrTakenBack is the cause that ends a handler's context when the queue
	// will offer its bundle again, whatever the handler returns.
	ErrTakenBack = errors.New("the queue took the bundle back")
	// ErrNotOpen says that the queue has not been usable since the process started.
	ErrNotOpen = errors.New("it could not be opened")
)

// Queue stores everything that a fleet shares. All its methods are safe for
// concurrent use.
type Queue interface {
	Sealed
	Bundles
	Scanner
	Log
	DeadLetters
	Counters
	Keys
	Fleet

	// Kind names the queue for the operator.
	Kind() string
	// Check reports whether the queue can be written.
	Check(ctx context.Context) error
	// Maintain does the queue's upkeep. Call it every few seconds.
	Maintain(ctx context.Context) error
	// Problems returns the faults that the queue has noticed. It does no I/O.
	Problems() []problem.Problem
	// Close releases what the queue opened. Call it after the runner has stopped.
	Close() error
}

// Bundles stores the tasks that wait.
type Bundles interface {
	// Put stores bundles, and returns those that it did not store, with the cause.
	Put(ctx context.Context, bundles []*Bundle) (rest []*Bundle, err error)
	// Consume offers the service's due bundles to handle, each in a goroutine of
	// its own and as many at once as the window admits. It outlasts outages, and
	// returns when ctx has ended and every handler has returned.
	Consume(ctx context.Context, service string, w Window, handle Handler)
	// Heads says since when the service's oldest tasks wait.
	Heads(ctx context.Context, service string) (Heads, error)
	// Watch signals wake whenever the service may have new bundles, until ctx ends.
	// A queue that cannot be sure to notice each one also signals now and then.
	Watch(ctx context.Context, service string, wake chan<- struct{})
	// Purge deletes the service's log and the bundles that are not leased. It passes
	// each to purged once it is deleted, outside any lock. Data is nil if the store had lost it.
	Purge(ctx context.Context, service string, purged func(*Bundle)) error
}

// PurgeAtOnce is how many bundles a purge holds in memory.
const PurgeAtOnce = 16

// Heads holds the time of the oldest task that Consume would offer, which may be
// scheduled for later, and of the oldest in the [Log]. Zero means that there is none.
type Heads struct {
	Queue, Log time.Time
}

// Log keeps the bundles of an ordered service, sorted by their oldest task. Put
// adds a bundle to it if [Bundle.Ordered] is set. It has no leases of its own:
// the process that has claimed [LogKey] reads and deletes.
type Log interface {
	// Entries lists the first bundles, without their data.
	Entries(ctx context.Context, service string, limit int) ([]Entry, error)
	// Fetch returns the data of each entry, or nil for one that is gone.
	Fetch(ctx context.Context, service string, ids []string) ([][]byte, error)
	// Delete removes entries.
	Delete(ctx context.Context, service string, ids []string) error
}

// LogKey is the key that the reader of a service's [Log] claims.
const LogKey = "log"

// Entry describes a bundle in a [Log].
type Entry struct {
	ID     string
	Tasks  int
	Oldest time.Time
}

// DeadLetters stores the tasks that will not be tried again.
type DeadLetters interface {
	// AddLetters stores letters, then removes the service's letters that have expired
	// and, past the limits, those nearest to expiry.
	AddLetters(ctx context.Context, service string, letters []Letter) (Trimmed, error)
	// Letters lists letters whose ID sorts before the given one, highest first.
	Letters(ctx context.Context, service, before string, limit int) ([]Letter, error)
	// Remove deletes letters, and returns how many of them there were.
	Remove(ctx context.Context, service string, ids []string) (int, error)
}

// Counters stores the ledger.
type Counters interface {
	// Add adds a delta to a service's counts.
	Add(ctx context.Context, d Delta) error
	// Accounts describes every service that the queue has heard of.
	Accounts(ctx context.Context) (map[string]Account, error)
}

// Opener is a [Queue] that may not have been opened yet.
type Opener interface {
	// Opened is closed when the queue's first attempt to open has ended.
	Opened() <-chan struct{}
	// OpenErr, once Opened is closed, returns an error that wraps [ErrNotOpen] if that attempt failed. It does no I/O.
	OpenErr() error
}

// Sealed is all that users see of a [Queue], so its methods stay free to change.
type Sealed interface {
	sealed()
}

// Seal implements [Sealed] for the type that embeds it.
type Seal struct{}

func (Seal) sealed() {}

// Bundle is one queue entry.
type Bundle struct {
	Service string
	Data    []byte
	Tasks   int
	Oldest  time.Time // when its oldest task began to wait
	Due     time.Time // zero: at once
	Ordered bool      // it belongs in the [Log]
	// Replaces exempts the bundle from the size limit, because it takes the
	// place of one that is about to be acknowledged. A full queue could not
	// drain otherwise.
	Replaces bool
}

// DueOr returns when the bundle is due, which is now at the earliest.
func (b *Bundle) DueOr(now time.Time) time.Time {
	if b.Due.After(now) {
		return b.Due
	}
	return now
}

// Scheduled reports whether the bundle's tasks were deferred to a time after now.
func (b *Bundle) Scheduled(now time.Time) bool { return b.Oldest.After(now) }

// Handler works on a bundle. Nil acknowledges it; an error leaves it queued.
type Handler func(ctx context.Context, b *Bundle) error

// Window bounds what one consumer leases. It takes no further bundle once either
// figure is reached. Bytes are counted after decompression.
type Window struct {
	Bundles, Bytes int
}

// Letter is a stored dead letter. Its ID sorts by time of expiry.
type Letter struct {
	ID   string
	Data []byte
}

// LastID sorts after the ID of every letter.
const LastID = "~"

// LetterID returns a new ID for a letter that expires at the given time.
func LetterID(expires time.Time) string {
	return fmt.Sprintf("%s%012x", FirstID(expires), rand.Uint64()>>16)
}

// FirstID sorts after the IDs of letters that expire before t, and before the rest.
func FirstID(t time.Time) string {
	return fmt.Sprintf("%012x", t.UnixMilli())
}

// Trimmed counts the letters that AddLetters removed.
type Trimmed struct {
	Expired, Evicted int
}

// Delta is what one process has counted for a service since its last delta.
type Delta struct {
	Service string
	// Writer and Seq name the delta, so that one sent again after a lost answer
	// counts once.
	Writer string
	Seq    int64
	Counts map[string]int64
	// LastError replaces the service's last error, unless it is empty.
	LastError   string
	LastErrorAt time.Time
}

// Account is what a queue knows of a service.
type Account struct {
	Counts      map[string]int64
	LastError   string
	LastErrorAt time.Time

	Tasks, Bytes int64 // in its bundles, leased ones included
	// Scheduled counts the tasks whose time has not come. Tasks and Oldest leave them out.
	Scheduled int64
	Oldest    time.Time // zero if no task waits
	Letters   int64
}

// SetOldest sets Oldest from a service's heads.
func (a *Account) SetOldest(h Heads) { a.Oldest = h.Oldest(time.Now()) }

// Oldest returns the time of the oldest task that is due at now, or zero.
func (h Heads) Oldest(now time.Time) time.Time {
	if h.Queue.After(now) {
		return h.Log
	}
	return syncx.Earliest(h.Queue, h.Log)
}

// CountLost is the count to which a queue adds the tasks that its store has lost.
const CountLost = "dropped:lost"

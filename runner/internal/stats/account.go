package stats

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

// The kinds of count, beside the fates and the histograms. The ledger stores these names.
const (
	KindAccepted = "accepted"
	KindFailed   = "failed"
	KindSkipped  = "skipped"
	KindNoted    = "noted"
	// KindRead counts the batches that had tasks from the queue, which shows that a backlog moves.
	KindRead = "read"
)

// Callers of Skip and Note choose their own reasons. These limits keep the ledger
// and the labels of metrics bounded.
const (
	maxReasons   = 64
	maxReasonLen = 64
	reasonOther  = "other"
)

// counter names one count. It is stored as "kind" or "kind:detail".
type counter struct {
	kind, detail string
}

func (c counter) String() string {
	if c.detail == "" {
		return c.kind
	}
	return c.kind + ":" + c.detail
}

// Account is what this process has counted for one service and not yet stored.
// It is safe for concurrent use.
type Account struct {
	service  string
	accepted atomic.Int64 // since the process started

	mu          sync.Mutex
	counts      map[counter]int64
	counted     int64 // the part of accepted that has been added to counts
	reasons     int   // the number of callers' own reasons in counts
	lastError   string
	lastErrorAt time.Time
	summary     backend.Delta // stored since the last summary in the log

	// The ledger's storing semaphore guards these.
	unconfirmed *backend.Delta // sent to the store, with no answer yet
	seq         int64
}

// Accept counts n new tasks.
func (a *Account) Accept(n int) { a.accepted.Add(int64(n)) }

// TotalAccepted counts the tasks that this process has accepted.
func (a *Account) TotalAccepted() int64 { return a.accepted.Load() }

// Read counts a batch with tasks from the queue.
func (a *Account) Read() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.counts[counter{kind: KindRead}]++
}

// Skip counts something that the service was not sent on purpose.
func (a *Account) Skip(reason string) { a.addOwn(counter{KindSkipped, reason}, 1) }

// Note counts something that changes no task's fate.
func (a *Account) Note(reason string, n int) { a.addOwn(counter{KindNoted, reason}, n) }

// End counts n tasks that ended in one way.
func (a *Account) End(fate model.Fate, reason string, n int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.counts[counter{string(fate), reason}] += int64(n)
}

// addOwn counts under a reason that a caller chose, or under "other" past the limits.
func (a *Account) addOwn(c counter, n int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if _, known := a.counts[c]; !known {
		if a.reasons >= maxReasons || c.detail == "" || len(c.detail) > maxReasonLen {
			c.detail = reasonOther
		} else {
			a.reasons++
		}
	}
	a.counts[c] += int64(n)
}

// Fail records a failed call that had n tasks.
func (a *Account) Fail(err error, n int) {
	text := model.Message(err)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.counts[counter{kind: KindFailed}] += int64(n)
	a.lastError, a.lastErrorAt = text, time.Now()
}

// delta returns what has been counted since the last reset, and resets it if asked.
func (a *Account) delta(reset bool) backend.Delta {
	a.mu.Lock()
	defer a.mu.Unlock()
	accepted := a.accepted.Load()
	a.counts[counter{kind: KindAccepted}] += accepted - a.counted
	a.counted = accepted
	d := backend.Delta{Service: a.service, Counts: map[string]int64{}, LastError: a.lastError, LastErrorAt: a.lastErrorAt}
	for c, n := range a.counts {
		if n != 0 {
			d.Counts[c.String()] = n
		}
		if reset {
			a.counts[c] = 0
		}
	}
	if reset {
		a.lastError, a.lastErrorAt = "", time.Time{}
		merge(&a.summary, d)
	}
	return d
}

func (a *Account) takeSummary() (summary backend.Delta) {
	a.mu.Lock()
	defer a.mu.Unlock()
	summary, a.summary = a.summary, summary
	return summary
}

// merge adds d to sum.
func merge(sum *backend.Delta, d backend.Delta) {
	if sum.Counts == nil {
		sum.Counts = map[string]int64{}
	}
	for name, n := range d.Counts {
		sum.Counts[name] += n
	}
	if d.LastError != "" && !d.LastErrorAt.Before(sum.LastErrorAt) {
		sum.LastError, sum.LastErrorAt = d.LastError, d.LastErrorAt
	}
}

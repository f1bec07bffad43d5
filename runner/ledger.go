package runner

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/tiers"
)

// The kinds of count beside the fates and the histograms.
const (
	countAccepted = "accepted"
	countFailed   = "failed"
	countSkipped  = "skipped"
	countNoted    = "noted"
)

// Callers of Skip and Note choose reasons; these limits keep the ledger and the
// labels of metrics bounded all the same.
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

// account is what this process has counted for one service and not yet shared.
type account struct {
	service  string
	accepted atomic.Int64

	mu          sync.Mutex
	counts      map[counter]int64
	reasons     int // in counts, of those that callers choose
	lastError   string
	lastErrorAt time.Time
	summary     backend.Delta // taken since the last summary in the log

	// Guarded by the ledger's turn.
	unsent *backend.Delta // taken from the counts, and not confirmed by the store
	seq    int64
}

func (a *account) add(c counter, n int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if c.kind == countSkipped || c.kind == countNoted {
		if _, known := a.counts[c]; !known {
			if a.reasons >= maxReasons || c.detail == "" || len(c.detail) > maxReasonLen {
				c.detail = reasonOther
			} else {
				a.reasons++
			}
		}
	}
	a.counts[c] += int64(n)
}

// fail records a failed call that carried n tasks.
func (a *account) fail(err error, n int) {
	text := message(err)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.counts[counter{kind: countFailed}] += int64(n)
	a.lastError, a.lastErrorAt = text, time.Now()
}

// delta returns what has been counted since it was last taken, and takes it if asked.
func (a *account) delta(take bool) backend.Delta {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.counts[counter{kind: countAccepted}] += a.accepted.Swap(0)
	d := backend.Delta{Service: a.service, Counts: map[string]int64{}, LastError: a.lastError, LastErrorAt: a.lastErrorAt}
	for c, n := range a.counts {
		if n != 0 {
			d.Counts[c.String()] = n
		}
		if take {
			a.counts[c] = 0
		}
	}
	if take {
		a.lastError, a.lastErrorAt = "", time.Time{}
		merge(&a.summary, d)
	}
	return d
}

func (a *account) takeSummary() (summary backend.Delta) {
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

// ledger adds this process's counts to the fleet's, off the path of any task.
type ledger struct {
	store  *tiers.Stack
	log    *slog.Logger
	writer string
	// turn is held while counts move to the store, so that a reader sees each
	// once. It is a channel so that waiting for it ends with the context.
	turn chan struct{}

	mu       sync.Mutex
	accounts map[string]*account
}

func newLedger(store *tiers.Stack, log *slog.Logger) *ledger {
	l := &ledger{store: store, log: log, writer: newID(), turn: make(chan struct{}, 1), accounts: map[string]*account{}}
	l.endTurn()
	return l
}

func (l *ledger) endTurn() { l.turn <- struct{}{} }

func (l *ledger) account(service string) *account {
	l.mu.Lock()
	defer l.mu.Unlock()
	a := l.accounts[service]
	if a == nil {
		a = &account{service: service, counts: map[counter]int64{}}
		l.accounts[service] = a
	}
	return a
}

func (l *ledger) all() []*account {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Values(l.accounts))
}

// flush writes what has been counted. What the store does not confirm is sent
// again next time, under the same number.
func (l *ledger) flush(ctx context.Context) {
	if !wait(ctx, l.turn) {
		return
	}
	defer l.endTurn()
	for _, a := range l.all() {
		if a.unsent != nil && l.store.Add(ctx, *a.unsent) != nil {
			continue
		}
		a.unsent = nil
		d := a.delta(true)
		if len(d.Counts) == 0 && d.LastError == "" {
			continue
		}
		a.seq++
		d.Writer, d.Seq = l.writer, a.seq
		if l.store.Add(ctx, d) != nil {
			a.unsent = &d
		}
	}
}

// summarize logs one line for each service that had trouble since the last time.
func (l *ledger) summarize(ctx context.Context) {
	for _, a := range l.all() {
		s := a.takeSummary()
		attrs := []slog.Attr{slog.String("service", a.service)}
		trouble := false
		for _, name := range slices.Sorted(maps.Keys(s.Counts)) {
			kind, reason, _ := strings.Cut(name, ":")
			switch kind {
			case countFailed, countNoted, string(FateDead), string(FateDropped):
				trouble = trouble || reason != reasonSuperseded && reason != reasonDiscarded
			case countAccepted, string(FateDelivered):
			default:
				continue
			}
			attrs = append(attrs, slog.Int64(strings.ReplaceAll(name, ":", "_"), s.Counts[name]))
		}
		if s.LastError != "" {
			attrs = append(attrs, slog.String("last_error", s.LastError))
		}
		if trouble {
			l.log.LogAttrs(ctx, slog.LevelWarn, "tasks had trouble since the last summary", attrs...)
		}
	}
}

// Package stats records how tasks end. It keeps this process's counts, adds them
// to the fleet's ledger in the background, and feeds the user's OnOutcome hook.
package stats

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// Store keeps the fleet's counts.
type Store interface {
	Add(context.Context, backend.Delta) error
	// Accounts returns the last figures as stale if it cannot read new ones.
	Accounts(context.Context) (_ map[string]backend.Account, stale bool)
}

// Ledger holds the accounts of all services. It is safe for concurrent use.
type Ledger struct {
	store    Store
	log      *slog.Logger
	writerID string
	// storing is held while counts move to the store, so that Read sees each once.
	// It is a channel, so that a wait for it can end with a context.
	storing chan struct{}

	mu       sync.Mutex
	accounts map[string]*Account
}

// New returns an empty ledger.
func New(store Store, log *slog.Logger) *Ledger {
	l := &Ledger{store: store, log: log, writerID: model.NewID(), storing: make(chan struct{}, 1), accounts: map[string]*Account{}}
	l.endStoring()
	return l
}

func (l *Ledger) endStoring() { l.storing <- struct{}{} }

// Account returns a service's account, and creates it if it is missing.
func (l *Ledger) Account(service string) *Account {
	l.mu.Lock()
	defer l.mu.Unlock()
	a := l.accounts[service]
	if a == nil {
		a = &Account{service: service, counts: map[counter]int64{}}
		l.accounts[service] = a
	}
	return a
}

func (l *Ledger) all() []*Account {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Values(l.accounts))
}

// CountDropped counts n stored tasks or dead letters of a service as dropped.
func (l *Ledger) CountDropped(service, reason string, n int) {
	if n > 0 {
		l.Account(service).End(model.Dropped, reason, n)
	}
}

// Flush adds this process's counts to the store. What the store does not confirm
// is sent again next time under the same number, so that it counts once.
func (l *Ledger) Flush(ctx context.Context) {
	if !syncx.Wait(ctx, l.storing) {
		return
	}
	defer l.endStoring()
	for _, a := range l.all() {
		if a.unconfirmed != nil && l.store.Add(ctx, *a.unconfirmed) != nil {
			continue
		}
		a.unconfirmed = nil
		d := a.delta(true)
		if len(d.Counts) == 0 && d.LastError == "" {
			continue
		}
		a.seq++
		d.Writer, d.Seq = l.writerID, a.seq
		if l.store.Add(ctx, d) != nil {
			a.unconfirmed = &d
		}
	}
}

// Read returns the store's accounts plus what this process has not stored yet.
// It fails only if ctx ends.
func (l *Ledger) Read(ctx context.Context) (_ map[string]backend.Account, stale bool, _ error) {
	if !syncx.Wait(ctx, l.storing) {
		return nil, false, ctx.Err()
	}
	defer l.endStoring()
	accounts, stale := l.store.Accounts(ctx)
	for _, a := range l.all() {
		stored, known := accounts[a.service]
		sum := a.delta(false)
		if a.unconfirmed != nil {
			merge(&sum, *a.unconfirmed)
		}
		merge(&sum, backend.Delta{Counts: stored.Counts, LastError: stored.LastError, LastErrorAt: stored.LastErrorAt})
		stored.Counts, stored.LastError, stored.LastErrorAt = sum.Counts, sum.LastError, sum.LastErrorAt
		if known || len(sum.Counts) > 0 {
			accounts[a.service] = stored
		}
	}
	return accounts, stale, ctx.Err()
}

// ByReason returns the counts of one kind, by reason.
func ByReason(counts map[string]int64, kind string) map[string]int64 {
	byReason := map[string]int64{}
	for name, n := range counts {
		if reason, ok := strings.CutPrefix(name, kind+":"); ok {
			byReason[reason] = n
		}
	}
	return byReason
}

// Summarize logs one line for each service that had trouble since the last call.
func (l *Ledger) Summarize(ctx context.Context) {
	for _, a := range l.all() {
		s := a.takeSummary()
		attrs := []slog.Attr{slog.String("service", a.service)}
		trouble := false
		for _, name := range slices.Sorted(maps.Keys(s.Counts)) {
			kind, reason, _ := strings.Cut(name, ":")
			switch kind {
			case KindFailed, KindNoted, string(model.Dead), string(model.Dropped):
				trouble = trouble || !model.Intended(reason) && !strings.HasPrefix(reason, "changed:")
			case KindAccepted, string(model.Delivered):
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

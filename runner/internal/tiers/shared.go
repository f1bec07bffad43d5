package tiers

import (
	"context"
	"errors"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/syncx"
)

// What the whole fleet must agree on is kept only in the top tier.

// Add adds counts to the ledger.
func (s *Stack) Add(ctx context.Context, d backend.Delta) error {
	top := s.tiers[0]
	return top.try(ctx, timeout, d.Service, func(ctx context.Context, name string) error {
		d.Service = name
		return top.queue.Add(ctx, d)
	})
}

// Advance is that of [backend.Keys]. A queue that was never open is read as empty and full.
func (s *Stack) Advance(ctx context.Context, service string, versions map[string]int64, ttl time.Duration) (map[string]int64, error) {
	top := s.tiers[0]
	latest, err := ask(ctx, top, min(s.limit(top), QuickTimeout), service, func(ctx context.Context, name string) (map[string]int64, error) {
		return top.queue.Advance(ctx, name, versions, ttl)
	})
	if errors.Is(err, backend.ErrNotOpen) {
		return versions, errors.Join(err, backend.ErrFull)
	}
	return latest, err
}

// Forget is that of [backend.Keys].
func (s *Stack) Forget(ctx context.Context, service string, keys []string, expiringWithin time.Duration) error {
	top := s.tiers[0]
	return top.try(ctx, timeout, service, func(ctx context.Context, name string) error { return top.queue.Forget(ctx, name, keys, expiringWithin) })
}

// Claim is that of [backend.Keys], in the best tier that is available.
func (s *Stack) Claim(ctx context.Context, service string, claims []backend.Claim) (owners []string, err error) {
	for _, t := range s.tiers {
		if owners, err = (Log{t, service}).Claim(ctx, claims); err == nil {
			break
		}
	}
	return owners, err
}

// Release is that of [backend.Keys], in the best tier that is available.
func (s *Stack) Release(ctx context.Context, service string, claims []backend.Claim) error {
	return s.first(ctx, s.tiers, service, func(ctx context.Context, t *tier, name string) error { return t.queue.Release(ctx, name, claims) })
}

// Reserve is that of [backend.Keys].
func (s *Stack) Reserve(ctx context.Context, service string, length time.Duration) (time.Duration, error) {
	top := s.tiers[0]
	return ask(ctx, top, QuickTimeout, service, func(ctx context.Context, name string) (time.Duration, error) {
		return top.queue.Reserve(ctx, name, length)
	})
}

// Announce is that of [backend.Fleet].
func (s *Stack) Announce(ctx context.Context, process string, note []byte, ttl time.Duration) (map[string][]byte, error) {
	top := s.tiers[0]
	return ask(ctx, top, timeout/2, "", func(ctx context.Context, _ string) (map[string][]byte, error) {
		return top.queue.Announce(ctx, process, note, ttl)
	})
}

// AppendHistory is that of [backend.Fleet].
func (s *Stack) AppendHistory(ctx context.Context, name string, block []byte, keep time.Duration) error {
	top := s.tiers[0]
	return top.try(ctx, timeout, "", func(ctx context.Context, _ string) error { return top.queue.AppendHistory(ctx, name, block, keep) })
}

// ScanHistory is that of [backend.Fleet].
func (s *Stack) ScanHistory(ctx context.Context, name string, visit func([]byte)) error {
	return within(ctx, 10*timeout, func(ctx context.Context) error { return s.tiers[0].queue.ScanHistory(ctx, name, visit) })
}

// Accounts adds up the accounts of all tiers. If the top one cannot be read, it
// takes that one's last figures and reports them as stale.
func (s *Stack) Accounts(ctx context.Context) (_ map[string]backend.Account, stale bool) {
	sum := map[string]backend.Account{}
	for i, t := range s.tiers {
		accounts, err := t.accounts(ctx)
		if i == 0 {
			accounts, stale = s.remember(ctx, accounts, err), err != nil
		}
		for service, a := range accounts {
			if i > 0 && a.Tasks+a.Scheduled+a.Letters == 0 {
				continue
			}
			total := sum[service]
			if i == 0 {
				total.Counts, total.LastError, total.LastErrorAt = a.Counts, a.LastError, a.LastErrorAt
			}
			total.Oldest = syncx.Earliest(total.Oldest, a.Oldest)
			total.Tasks += a.Tasks
			total.Scheduled += a.Scheduled
			total.Bytes += a.Bytes
			total.Letters += a.Letters
			sum[service] = total
		}
	}
	return sum, stale
}

// remember notes the result of a read of the top tier, and returns the latest accounts.
func (s *Stack) remember(ctx context.Context, accounts map[string]backend.Account, err error) map[string]backend.Account {
	s.mu.Lock()
	defer s.mu.Unlock()
	if top := s.tiers[0]; err == nil {
		s.lastRead = accounts
		s.unreadable.Clear(problem.QueueUnavailable, "")
	} else if ctx.Err() == nil {
		s.unreadable.ReportFor(top.outageProblem(top.named(err)), faultShownFor)
	}
	return s.lastRead
}

func (t *tier) accounts(ctx context.Context) (map[string]backend.Account, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout/2)
	defer cancel()
	return t.router.Accounts(ctx)
}

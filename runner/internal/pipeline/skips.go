package pipeline

import (
	"fmt"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/history"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

const (
	// The share of skipped events is judged over the last one to two skipPeriods.
	skipPeriod = 30 * time.Second
	// Skips are a problem from minSkips, if they are at least one in skipShare events.
	minSkips  = 5
	skipShare = 4
	// orderSkipShownFor is how long the status shows that an order was skipped.
	orderSkipShownFor = 5 * time.Minute
)

// skipWatch counts the recent skips that the shop could prevent.
type skipWatch struct {
	mu                sync.Mutex
	current, previous skipCounts
	orderSkipped      time.Time
	reason            string // of the last skip
	orderReason       string
}

type skipCounts struct {
	since    time.Time
	accepted int64 // the service's total when the period began
	skipped  int64
}

// Skip counts something that the service was not sent on purpose. t, which may be
// nil, has the ids under which the history records it.
func (p *Pipeline) Skip(reason string, t *model.Task) {
	p.Account.Skip(reason)
	if t != nil {
		t.Service = p.Service
		p.shared.History.Add(history.Record{State: history.Skipped, Reason: reason}, []*model.Task{t})
	}
	if reason == "no_consent" || reason == "crawler" || reason == "prefetch" {
		return
	}
	w := &p.skips
	w.mu.Lock()
	defer w.mu.Unlock()
	w.current.skipped++
	if w.reason = reason[:min(len(reason), 64)]; t != nil && t.Optional().Ref != "" {
		w.orderSkipped, w.orderReason = time.Now(), w.reason
	}
}

// watchSkips shows or clears the problem that events are skipped. Call it every second.
func (p *Pipeline) watchSkips() {
	w, now, total := &p.skips, time.Now(), p.Account.TotalAccepted()
	w.mu.Lock()
	if w.current.since.IsZero() {
		w.current.since = now
	} else if now.Sub(w.current.since) >= skipPeriod {
		w.previous, w.current = w.current, skipCounts{since: now, accepted: total}
	}
	skipped := w.previous.skipped + w.current.skipped
	events, reason, orders := skipped+total-w.previous.accepted, w.reason, now.Sub(w.orderSkipped) < orderSkipShownFor
	if orders {
		reason = w.orderReason
	}
	w.mu.Unlock()

	found := problem.Problem{
		Code: problem.Skipped, Service: p.Service.Name, NeedsAction: true,
		Fix: "Add what the reason names, such as page.url for no_url (see docs/operations.md#skipped). " +
			"If the vendor is not meant to get them, leave their type out of " + p.Service.Variable("EVENTS") + ".",
	}
	switch {
	case orders:
		found.Message = fmt.Sprintf("purchases or refunds were skipped; the last reason was %q", reason)
	case skipped >= minSkips && skipped*skipShare >= events:
		found.Message = fmt.Sprintf("%d of %d recent events were skipped; the last reason was %q", skipped, events, reason)
	default:
		p.shared.Problems.Clear(problem.Skipped, p.Service.Name)
		return
	}
	p.shared.Problems.Report(found)
}

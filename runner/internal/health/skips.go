package health

import (
	"fmt"
	"math/bits"
	"slices"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
)

const (
	// The share of skipped events is judged over the last one to two skipPeriods.
	skipPeriod = 30 * time.Second
	// Skips are a problem from minSkips, if they are at least one in skipShare events.
	minSkips  = 5
	skipShare = 4
	// orderSkipShownFor is how long the status shows that an order was skipped.
	orderSkipShownFor = 5 * time.Minute

	// Guests are a problem from minOrders, if at most one in guestShare of the last maxOrders was not a guest's.
	minOrders  = 10
	maxOrders  = 40
	guestShare = 20
	// guestsShownFor is how long that stays when no order comes.
	guestsShownFor = time.Hour
)

// skipWatch counts the recent skips that the shop could prevent.
type skipWatch struct {
	mu                sync.Mutex
	current, previous skipCounts
	orderSkipped      time.Time
	reason            string // of the last skip
	orderReason       string

	guests      uint64 // a bit for each of the last orders, the newest lowest
	orders      int    // up to maxOrders
	guestAt     time.Time
	guestReason string
}

type skipCounts struct {
	since    time.Time
	accepted int64 // the service's total when the period began
	skipped  int64
}

// SkipDisabled is the reason for a task of a service that the operator has switched off.
const SkipDisabled = "disabled"

var (
	intended = []string{"no_consent", "crawler", "prefetch", SkipDisabled}
	// ofGuests name what a shopper who has not signed in cannot give.
	ofGuests = []string{"no_email", "no_user_id", "no_contact"}
)

// Skipped records a skip. order says that it was of a purchase or a refund.
func (w *Watch) Skipped(reason string, order bool) {
	guest := slices.Contains(ofGuests, reason)
	if guest && !order || slices.Contains(intended, reason) {
		return
	}
	s := &w.skips
	s.mu.Lock()
	defer s.mu.Unlock()
	if guest {
		s.addOrder(1)
		s.guestAt, s.guestReason = time.Now(), reason
		return
	}
	s.current.skipped++
	if s.reason = reason[:min(len(reason), 64)]; order {
		s.orderSkipped, s.orderReason = time.Now(), s.reason
	}
}

// OrderTaken records a purchase or a refund that was not skipped.
func (w *Watch) OrderTaken() {
	w.skips.mu.Lock()
	defer w.skips.mu.Unlock()
	w.skips.addOrder(0)
}

func (s *skipWatch) addOrder(guest uint64) {
	s.guests, s.orders = (s.guests<<1|guest)&(1<<maxOrders-1), min(s.orders+1, maxOrders)
}

// CheckSkips shows or clears the problem that events are skipped. Call it every
// second, with the number of tasks that the process has accepted.
func (w *Watch) CheckSkips(accepted int64) {
	w.show(problem.Skipped, w.skips.judge(accepted, time.Now()))
}

// judge returns the problem's message, or "".
func (s *skipWatch) judge(accepted int64, now time.Time) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.current.since.IsZero() {
		s.current.since = now
	} else if now.Sub(s.current.since) >= skipPeriod {
		s.previous, s.current = s.current, skipCounts{since: now, accepted: accepted}
	}
	skipped := s.previous.skipped + s.current.skipped
	guests := bits.OnesCount64(s.guests)
	switch events := skipped + accepted - s.previous.accepted; {
	case now.Sub(s.orderSkipped) < orderSkipShownFor:
		return fmt.Sprintf("purchases or refunds were skipped; the last reason was %q", s.orderReason)
	case s.orders >= minOrders && (s.orders-guests)*guestShare <= s.orders && now.Sub(s.guestAt) < guestsShownFor:
		return fmt.Sprintf("%d of the last %d purchases and refunds were skipped; the last reason was %q", guests, s.orders, s.guestReason)
	case skipped >= minSkips && skipped*skipShare >= events:
		return fmt.Sprintf("%d of %d recent events were skipped; the last reason was %q", skipped, events, s.reason)
	}
	return ""
}

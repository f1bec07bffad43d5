//go:build linux

package rig

import (
	"fmt"
	"regexp"
	"slices"
	"time"
)

// orderedService is Matomo's index in services.
const orderedService = 1

func (r *request) visitor(event int) string { return fmt.Sprint(r.visitors, "visitor-", event%20) }

func (t *tally) ownVisitors(r *request, process string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r.visitors = process
}

// admitDisorder starts a time in which some process cannot use the shared queue, and returns its end.
func (t *tally) admitDisorder() (end func()) {
	from := time.Now()
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.disorders = append(t.disorders, excuse{from: from, to: time.Now()})
	}
}

var queueOutage = regexp.MustCompile(`(?ms)^time=(\S+) [^\n]*needs action" code=queue_unavailable.*?^time=(\S+) [^\n]*is over" code=queue_unavailable`)

// admitReportedOutages admits disorder while a process said that its queue was
// unavailable. A busy machine's disk causes that without any injected fault.
func (f *fleet) admitReportedOutages() {
	for _, p := range f.processes() {
		for _, times := range queueOutage.FindAllStringSubmatch(p.log(), -1) {
			from, _ := time.Parse(time.RFC3339, times[1])
			to, _ := time.Parse(time.RFC3339, times[2])
			f.tally.mu.Lock()
			f.tally.disorders = append(f.tally.disorders, excuse{from: from.Add(-recovery), to: to})
			f.tally.mu.Unlock()
		}
	}
}

// checkOrder compares the first arrivals of each visitor's events. One event comes
// before another if it was earlier in the same request, or was accepted before the
// other was sent.
func (t *tally) checkOrder(v *verdict) {
	type arrival struct {
		*request
		event int
		fate  fate
	}
	last := map[string]arrival{} // by visitor: the accepted event that arrived last
	for _, r := range t.requests {
		for event := r.first; event < r.first+r.events; event++ {
			now, before := arrival{r, event, t.fates[event][orderedService]}, last[r.visitor(event)]
			switch {
			case now.fate.first == 0 || r.accepted.IsZero():
			case now.fate.first > before.fate.first:
				last[r.visitor(event)] = now
				v.inOrder++
			case before.request != r && !before.accepted.Before(r.sent):
				v.inOrder++
			case t.disorderAdmitted(before.sent, time.UnixMilli(now.fate.arrived)):
				v.outOfOrder++
			default:
				v.overtaken++
				v.example(v.overtaken, "event %d of %s, sent at %s, overtook event %d, sent at %s, at %s", event, r.visitor(event),
					r.sent.Format(clock), before.event, before.sent.Format(clock), time.UnixMilli(now.fate.arrived).Format(clock))
			}
		}
	}
}

// disorderAdmitted reports whether the queue was out of some process's reach while
// the earlier event waited and the later one had not yet arrived.
func (t *tally) disorderAdmitted(earlierSent, laterArrived time.Time) bool {
	overlaps := func(e excuse) bool { return e.from.Before(laterArrived) && earlierSent.Before(e.to.Add(recovery)) }
	return slices.ContainsFunc(t.disorders, overlaps) ||
		slices.ContainsFunc(t.excuses, func(e excuse) bool { return (e.cause == lostRedis || e.cause == setAside) && overlaps(e) })
}

// recovery is how long a process may take to notice that the queue is back.
const recovery = 5 * time.Second

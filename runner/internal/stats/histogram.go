package stats

import (
	"slices"
	"strconv"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/model"
)

// Scale is a histogram's name and buckets. The ledger keeps a count for each
// bucket, and the sum in millionths.
type Scale struct {
	// Bounds are the buckets' upper bounds, in rising order.
	Bounds []float64

	kind   string
	labels []string // one more than Bounds
}

// The histograms of each service.
var (
	CallSeconds = newScale("call_seconds", 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
	BatchSize   = newScale("batch_size", 1, 5, 10, 50, 100, 500, 1000)
	BudgetUsed  = newScale("budget_used", 0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 1)
)

const (
	sumDetail = "sum"
	sumUnit   = 1e6
)

func newScale(kind string, bounds ...float64) *Scale {
	s := &Scale{kind: kind, Bounds: bounds}
	for _, b := range bounds {
		s.labels = append(s.labels, strconv.FormatFloat(b, 'f', -1, 64))
	}
	s.labels = append(s.labels, "inf")
	return s
}

// Read returns a histogram from a service's counts: the number of values up to
// each bound, then the number of all values, and their sum.
func (s *Scale) Read(counts map[string]int64) (cumulative []uint64, sum float64) {
	var n uint64
	for _, label := range s.labels {
		n += uint64(counts[counter{s.kind, label}.String()])
		cumulative = append(cumulative, n)
	}
	return cumulative, float64(counts[counter{s.kind, sumDetail}.String()]) / sumUnit
}

// Observe adds a value to a histogram.
func (a *Account) Observe(s *Scale, v float64) {
	i, _ := slices.BinarySearch(s.Bounds, v)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.counts[counter{s.kind, s.labels[i]}]++
	a.counts[counter{s.kind, sumDetail}] += int64(v * sumUnit)
}

// ObserveBudget records the share that is used of a budget that ends at deadline.
func (a *Account) ObserveBudget(deadline time.Time, budget time.Duration) {
	a.Observe(BudgetUsed, 1-float64(time.Until(deadline))/float64(budget))
}

// ObserveCall records a call's time and size, and the budget that its oldest
// fresh task has used.
func (a *Account) ObserveCall(tasks []*model.Task, took time.Duration) {
	a.Observe(CallSeconds, took.Seconds())
	a.Observe(BatchSize, float64(len(tasks)))
	var oldest *model.Task
	for _, t := range tasks {
		if !t.Leased() && (oldest == nil || t.StartBy.Before(oldest.StartBy)) {
			oldest = t
		}
	}
	if oldest != nil {
		a.ObserveBudget(oldest.StartBy.Add(oldest.Service.Timeout), oldest.Service.Budget)
	}
}

package runner

import (
	"slices"
	"strconv"
	"time"
)

// Histogram is a distribution over the whole fleet, in the form Prometheus uses.
type Histogram struct {
	Count uint64
	Sum   float64
	// Buckets are in rising order.
	Buckets []Bucket
}

// Bucket counts the values of a [Histogram] up to and including a bound.
type Bucket struct {
	UpTo  float64
	Count uint64
}

// scale is a histogram's name and buckets. The ledger keeps a count for each
// bucket, and the sum in millionths.
type scale struct {
	kind   string
	bounds []float64
	labels []string // one more than bounds
}

var (
	callSeconds = newScale("call_seconds", 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
	batchSize   = newScale("batch_size", 1, 5, 10, 50, 100, 500, 1000)
	budgetUsed  = newScale("budget_used", 0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 1)
)

const (
	sumDetail = "sum"
	sumUnit   = 1e6
)

func newScale(kind string, bounds ...float64) *scale {
	s := &scale{kind: kind, bounds: bounds}
	for _, b := range bounds {
		s.labels = append(s.labels, strconv.FormatFloat(b, 'f', -1, 64))
	}
	s.labels = append(s.labels, "inf")
	return s
}

func (a *account) observe(s *scale, v float64) {
	i, _ := slices.BinarySearch(s.bounds, v)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.counts[counter{s.kind, s.labels[i]}]++
	a.counts[counter{s.kind, sumDetail}] += int64(v * sumUnit)
}

// observeBudget records the share that has gone of a budget that ends at deadline.
func (a *account) observeBudget(deadline time.Time, budget time.Duration) {
	a.observe(budgetUsed, 1-float64(time.Until(deadline))/float64(budget))
}

func (s *scale) read(counts map[string]int64) Histogram {
	h := Histogram{Sum: float64(counts[counter{s.kind, sumDetail}.String()]) / sumUnit}
	for i, label := range s.labels {
		h.Count += uint64(counts[counter{s.kind, label}.String()])
		if i < len(s.bounds) {
			h.Buckets = append(h.Buckets, Bucket{s.bounds[i], h.Count})
		}
	}
	return h
}

package breaker

import (
	"slices"
	"time"
)

// windowBuckets bounds the size of a window, whatever the traffic.
const windowBuckets = 60

// A window counts recent calls in buckets, oldest first. Snapshots share
// windows, so no method modifies one in place.
type window []bucket

type bucket struct {
	Start     time.Time `json:"start"`
	Failures  int       `json:"failures,omitzero"`
	Successes int       `json:"successes,omitzero"`
}

// add returns w with the counts of b in the bucket that holds b.Start.
func (w window) add(b bucket, length time.Duration) window {
	b.Start = b.Start.Truncate(length / windowBuckets)
	i, found := slices.BinarySearchFunc(w, b.Start, func(b bucket, t time.Time) int { return b.Start.Compare(t) })
	w = slices.Clone(w)
	if !found {
		return slices.Insert(w, i, b)
	}
	w[i].Failures += b.Failures
	w[i].Successes += b.Successes
	return w
}

// after returns the buckets of w that start after t.
func (w window) after(t time.Time) window {
	for len(w) > 0 && !w[0].Start.After(t) {
		w = w[1:]
	}
	return w
}

func (w window) totals() (failures, calls int) {
	for _, b := range w {
		failures += b.Failures
		calls += b.Failures + b.Successes
	}
	return failures, calls
}

package vendorkit

import (
	"math"

	"github.com/postlude-dev/postlude/event"
)

// LineDiscounts shares an order's discount among its items in proportion to
// their value, in whole cents that add up. No share exceeds its line.
func LineDiscounts(items []event.Item, discount float64) []float64 {
	shares := make([]float64, len(items))
	sum := event.Sum(items...)
	if sum == 0 {
		return shares
	}
	var seen, shared float64
	for i, item := range items {
		line := event.Sum(item)
		seen += line
		// Rounding the running total, not each share, keeps errors from adding up.
		due := math.Round(discount*(seen/sum)*100) / 100
		shares[i] = min(event.Round(due-shared), line)
		shared += shares[i]
	}
	return shares
}

// IsAmount reports whether x is finite and not negative.
func IsAmount(x float64) bool { return x >= 0 && !math.IsInf(x, 1) }

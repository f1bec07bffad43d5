package event

import "math"

// Round removes floating-point dust from a computed amount: 59.970000000000006
// becomes 59.97. It keeps six decimals, and two from a billion on, where a
// float64 cannot hold six.
func Round(amount float64) float64 {
	scale := 1e6
	if math.Abs(amount) >= 1e9 {
		scale = 1e2
	}
	return math.Round(amount*scale)/scale + 0 // adding 0 turns -0 into 0
}

// Sum returns the price of all the items in their quantities, without dust.
func Sum(items ...Item) float64 {
	var sum float64
	for i := range items {
		sum = Round(sum + items[i].Price*float64(max(items[i].Quantity, 1)))
	}
	return sum
}

// Value returns what the event is worth: the order's total for a purchase or
// wherever one is given, and otherwise the sum of Items.
func (e *Event) Value() float64 {
	if e.Type == Purchase || e.Order.Total != 0 {
		return e.Order.Total
	}
	return Sum(e.Items...)
}

package event

import (
	"math"

	"github.com/tidwall/gjson"
)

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
// wherever one is given, or else the sum of Items, or else the property "value".
func (e *Event) Value() float64 {
	if e.Type == Purchase || e.Order.Total != 0 {
		return e.Order.Total
	}
	if sum := Sum(e.Items...); sum != 0 {
		return sum
	}
	return e.statedValue()
}

// statedValue returns the property "value" if it is an amount, and otherwise 0.
func (e *Event) statedValue() float64 {
	stated, found := e.Properties["value"]
	if !found {
		return 0
	}
	// Like any amount in JSON, it may be written as text.
	v := value{Result: gjson.Result{Type: gjson.String, Str: stated.text}, document: &document{wholeUnits: stated.IsText() && hasNoDecimals(e.Currency)}}
	if amount, _ := v.amount(); amountProblem(amount) == "" {
		return Round(amount)
	}
	return 0
}

// totalFromItems gives the order the total that its items come to. It adds no tax, so it
// also sets Subtotal, or GA4's value would be that total less the tax.
func (e *Event) totalFromItems() {
	o := &e.Order
	goods := Round(Sum(e.Items...) - math.Abs(o.Discount))
	if o.Total = max(Round(goods+o.Shipping), 0); o.Tax != 0 {
		o.Subtotal = max(goods, 0)
	}
}

func (o *Order) totalFromSubtotal() { o.Total = Round(o.Subtotal + o.Shipping + o.Tax) }

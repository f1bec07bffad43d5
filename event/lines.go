package event

import (
	"math"
	"slices"
	"strings"
)

// hasOrder reports whether the event's items are the lines of an order or a checkout.
func (e *Event) hasOrder() bool {
	return e.Type == Purchase || e.Type == Refund || e.Type == BeginCheckout || e.Type == AddPaymentInfo
}

// fixMoney rewrites the ways in which shops keep discounts, fees and refunds, so that
// they do not cost the event. It changes none of e's slices.
func (e *Event) fixMoney(changed *changes) {
	positive := func(field string, amount *float64) {
		if Round(*amount) < 0 {
			*amount = -*amount
			changed.add(field, changeNegative)
		}
	}
	o := &e.Order
	positive("order.discount", &o.Discount)
	if e.Type == Refund {
		positive("order.total", &o.Total)
		positive("order.subtotal", &o.Subtotal)
		positive("order.tax", &o.Tax)
		positive("order.shipping", &o.Shipping)
	}
	switch {
	case o.Total != 0:
	case o.Subtotal != 0:
		o.totalFromSubtotal()
	case e.Type == Purchase && !e.free && o.Tax+o.Shipping > 0: // A free order has no tax or shipping, so the total was left out.
		e.totalFromItems()
	}
	if e.Currency == "" && len(e.Properties) > 0 {
		if code := strings.ToUpper(strings.TrimSpace(e.Properties["currency"].text)); isCurrency(code) {
			e.Currency = code
		}
	}
	if code, known := currencyAliases[e.Currency]; known {
		e.Currency = code
		changed.add("currency", changeCorrected)
	}
	e.Cart, _ = productLines("cart", e.Cart, changed)
	if !e.hasOrder() {
		return
	}
	lines := e.Items
	if e.Type == Refund && slices.ContainsFunc(lines, isDiscount) && Sum(lines...) < 0 { // The whole refund is negative.
		lines = slices.Clone(lines)
		for i := range lines {
			lines[i].Price = -lines[i].Price
		}
		changed.add("items.price", changeNegative)
	}
	var discount float64
	if e.Items, discount = productLines("items", lines, changed); len(e.Items) == len(lines) {
		return
	}
	if o.Total == 0 && e.Type != Purchase {
		o.Total = max(Sum(lines...), 0) // The lines that are left out still count.
		if o.Tax+o.Shipping > 0 {       // This total includes neither, so GA4 must not subtract them.
			o.Subtotal = max(o.Total-o.Discount, 0)
		}
	}
	o.Discount += discount
}

func isDiscount(item Item) bool { return Round(item.Price) < 0 && !math.IsInf(item.Price, 0) }

func isFee(item Item) bool { return strings.TrimSpace(item.SKU) == "" }

// productLines returns the lines that are products, and the sum of the negative ones as a discount.
func productLines(list string, lines []Item, changed *changes) (products []Item, discount float64) {
	if len(lines) > maxItems || !slices.ContainsFunc(lines, func(item Item) bool { return isDiscount(item) || isFee(item) }) {
		return lines, 0
	}
	products = make([]Item, 0, len(lines))
	for _, item := range lines {
		switch {
		case isDiscount(item):
			discount -= Sum(item)
			changed.add(list+".price", changeNegative)
		case isFee(item):
			changed.add(list+".sku", changeMissing)
		default:
			products = append(products, item)
		}
	}
	return products, discount
}

// tidyMoney rounds the amounts of a valid event, and notes what a vendor cannot use.
func (p *Prepared) tidyMoney(changed *changes) {
	o := &p.Order
	o.Total, o.Subtotal, o.Tax, o.Shipping, o.Discount = Round(o.Total), Round(o.Subtotal), Round(o.Tax), Round(o.Shipping), Round(o.Discount)
	p.Items, p.Cart = tidyItems("items", p.Items, changed), tidyItems("cart", p.Cart, changed)
	if p.UnknownCurrency = p.Currency != "" && !isCurrency(p.Currency); p.UnknownCurrency {
		changed.add("currency", changeDoubtful)
	}
	if p.Type == Purchase && o.Total == 0 && !p.free && Sum(p.Items...) == 0 {
		if o.Total = p.statedValue(); o.Total == 0 {
			changed.add("order.total", changeMissing)
		}
	}
}

// tidyItems returns items with their defaults and limits applied, in a copy if any changes.
func tidyItems(list string, items []Item, changed *changes) []Item {
	copied := false
	for i := range items {
		item := items[i]
		item.SKU, item.Price, item.Quantity = strings.TrimSpace(item.SKU), Round(item.Price), max(item.Quantity, 1)
		if cut := item.cutText(list, changed); !cut && item.SKU == items[i].SKU && item.Price == items[i].Price && item.Quantity == items[i].Quantity {
			continue
		}
		if !copied {
			items, copied = slices.Clone(items), true
		}
		items[i] = item
	}
	return items
}

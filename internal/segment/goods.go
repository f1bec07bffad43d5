package segment

import (
	"cmp"
	"maps"
	"slices"
	"strconv"

	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/event"
)

func isOrder(kind event.Type) bool {
	return kind == event.BeginCheckout || kind == event.AddPaymentInfo || kind == event.Purchase || kind == event.Refund
}

func isAboutProduct(kind event.Type) bool {
	return slices.Contains([]event.Type{event.ViewItem, event.AddToCart, event.RemoveFromCart, event.AddToWishlist, event.RateItem}, kind)
}

// addGoods adds the message's items, amounts, currency and rating to o.
func (t *translation) addGoods(o object) {
	items, order, amounts := t.items(), object{}, otherAmounts
	// With no products and no currency, a custom event's "total" and "price" may be no money.
	inDoubt := t.kind == event.Custom && len(items) == 0 && !t.has(currency)
	if isOrder(t.kind) {
		order, amounts = t.fill(orderFields), orderAmounts
	} else if inDoubt {
		amounts = customAmounts
	}
	for _, names := range amounts {
		if amount := t.fill(names); len(amount) > 0 {
			maps.Copy(order, amount)
			break
		}
	}
	if len(order) == 0 && !t.taken[price[0]] && !isOrder(t.kind) && !inDoubt {
		order = t.priceOfAll()
	}
	if isAboutProduct(t.kind) {
		o["rating"] = t.take(rating).Raw
	}
	if len(items) > 0 {
		o["items"] = list(items)
	}
	if t.hasGoods = isOrder(t.kind) || len(items) > 0 || len(order) > 0 || t.has(currency); t.hasGoods {
		o["order"], o["currency"] = order.encode(), cmp.Or(t.take(currency).Raw, quote(t.message.currency))
	}
}

// priceOfAll returns the total for a price that no item has taken.
func (t *translation) priceOfAll() object {
	each, _ := t.find(price)
	pieces, _ := t.find(quantity)
	if total := each.Float() * cmp.Or(pieces.Float(), 1); total > 0 {
		return object{"total": strconv.FormatFloat(total, 'f', -1, 64)}
	}
	return nil
}

// items returns the message's products, or else the one that its properties describe.
func (t *translation) items() (items []string) {
	for given := range t.own.all(products) {
		if given.Type != gjson.JSON {
			continue
		}
		t.drop(products)
		for _, product := range given.ForEach {
			if line := t.line(product); line["sku"] != "" || isOrder(t.kind) { // An order's line without an id is a fee.
				items = append(items, line.encode())
			} else {
				t.change("items.sku", "missing")
			}
		}
	}
	switch {
	case len(items) > 0:
	case isAboutProduct(t.kind) && t.has(productID):
		items = append(items, t.item(productID).encode())
	case t.has(surelyID): // Here a plain "id" may be an order's or a payment's.
		items = append(items, t.item(surelyID).encode())
	case isAboutProduct(t.kind):
		t.change("items.sku", "missing")
	}
	return items
}

// line reads one entry of products, and counts what an item has no field for.
func (t *translation) line(product gjson.Result) object {
	var own fields
	own.collect("properties", product)
	r := newReader(&own, new(fields))
	line := r.item(productID)
	for name, value := range product.ForEach {
		if !r.taken[join("properties", name.Str)] && value.Type != gjson.Null && value.Raw != `""` {
			t.change("items", "unused")
			break
		}
	}
	return line
}

func (r reader) item(id paths) object {
	item := r.fill(itemFields)
	item["sku"] = r.take(id).Raw
	if pieces := r.take(quantity).Raw; pieces != "0" { // A client with typed fields writes 0 for none.
		item["quantity"] = pieces
	}
	var levels []string
	for i := range categories {
		if level := r.take(categories[i : i+1]); level.Exists() {
			levels = append(levels, level.Raw)
		}
	}
	if levels != nil {
		item["categories"] = list(levels)
	}
	return item
}

package matomo

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/url"
	"strings"
	"unicode/utf8"

	"github.com/postlude-dev/postlude/event"
)

const (
	maxCategories   = 5
	maxOrderIDChars = 100
	// maxPieces is what Matomo's column for the pieces in a cart or order holds.
	maxPieces = math.MaxUint16
	// maxItemsBytes leaves room for the rest of the entry in a task of 256 KiB.
	maxItemsBytes = 200 << 10
)

// ProductView is a page view that shows a product or, without a SKU, a category.
type ProductView struct {
	Visit
	SKU  string
	Name string
	// Categories go from the widest to the narrowest. Matomo keeps five.
	Categories []string
	// Price is sent unless it is zero.
	Price float64
}

func (a ProductView) write(q *query, e *event.Prepared) error {
	categories := keptCategories(a.Categories)
	switch {
	case isBlank(a.SKU) && len(categories) == 0:
		return errors.New("a product view needs a SKU or Categories")
	case !isNumber(a.Price) || a.Price < 0:
		return errors.New("the Price of a product must be from 0 to 1e12")
	}
	writePage(q, e.Page)
	q.text("_pks", storableSKU(a.SKU))
	q.name("_pkn", a.Name)
	if len(categories) > 0 {
		q.text("_pkc", jsonText(categories))
	}
	if a.Price != 0 {
		q.number("_pkp", a.Price)
	}
	return nil
}

// Cart is the whole basket after a change.
type Cart struct {
	Visit
	// Items may be empty. Lines with the same SKU are merged.
	Items []event.Item
	// Total defaults to the sum of Items.
	Total float64
}

// write takes the items from e, where they have been checked and tidied.
func (a Cart) write(q *query, e *event.Prepared) error {
	if !isNumber(a.Total) || a.Total < 0 {
		return errors.New("the Total of a cart must be from 0 to 1e12")
	}
	writeURL(q, e.Page.URL)
	q.number("idgoal", 0)
	q.number("revenue", cmp.Or(event.Round(a.Total), event.Sum(e.Cart...)))
	writeItems(q, e.Cart)
	return nil
}

// Order is a purchase. Amounts are in major units of the site's currency.
type Order struct {
	Visit
	// ID is required.
	ID string
	// Items with the same SKU are merged.
	Items []event.Item
	// Total is what the shopper pays.
	Total float64
	// Subtotal defaults to the sum of Items.
	Subtotal                float64
	Tax, Shipping, Discount float64
}

// write takes all but the subtotal from e, where it has been checked and tidied.
func (a Order) write(q *query, e *event.Prepared) error {
	if !isNumber(a.Subtotal) || a.Subtotal < 0 {
		return errors.New("the Subtotal of an order must be from 0 to 1e12")
	}
	writeURL(q, e.Page.URL)
	q.number("idgoal", 0)
	q.text("ec_id", storableOrderID(e.Order.ID))
	q.number("revenue", e.Order.Total)
	if subtotal := cmp.Or(event.Round(a.Subtotal), event.Sum(e.Items...)); subtotal > 0 {
		q.number("ec_st", subtotal)
	}
	q.number("ec_tx", e.Order.Tax)
	q.number("ec_sh", e.Order.Shipping)
	q.number("ec_dt", e.Order.Discount)
	writeItems(q, e.Items)
	return nil
}

// writeItems adds prepared items as Matomo's positional arrays. If they are too
// many to count or to queue it adds none, which saves the revenue and the batch.
func writeItems(q *query, items []event.Item) {
	pieces := 0
	for i := range items {
		pieces += items[i].Quantity
	}
	if pieces > maxPieces {
		return
	}
	lines := make([]string, 0, len(items))
	for _, item := range merged(items) {
		category := `""`
		if categories := keptCategories(item.Categories); len(categories) > 0 {
			category = jsonText(categories)
		}
		lines = append(lines, fmt.Sprintf("[%s,%s,%s,%s,%d]",
			jsonText(item.SKU), jsonText(fit(item.Name, maxNameBytes)), category, formatNumber(item.Price), item.Quantity))
	}
	if list := "[" + strings.Join(lines, ",") + "]"; len(url.QueryEscape(list)) <= maxItemsBytes {
		q.text("ec_items", list)
	}
}

// merged returns one line for each SKU, at the mean price: of a repeated SKU,
// Matomo would keep only the first line.
func merged(items []event.Item) []event.Item {
	lines := make([]event.Item, 0, len(items))
	index := make(map[string]int, len(items))
	for _, item := range items {
		item.SKU = storableSKU(item.SKU)
		i, seen := index[item.SKU]
		if !seen {
			index[item.SKU] = len(lines)
			lines = append(lines, item)
			continue
		}
		line := &lines[i]
		total := event.Sum(*line, item)
		line.Quantity += item.Quantity
		line.Price = event.Round(total / float64(line.Quantity))
	}
	return lines
}

func keptCategories(categories []string) []string {
	var kept []string
	for _, category := range categories {
		if !isBlank(category) && len(kept) < maxCategories {
			kept = append(kept, fit(category, maxNameBytes))
		}
	}
	return kept
}

// storableSKU renames "0", which Matomo takes for no SKU.
func storableSKU(sku string) string {
	if sku == "0" {
		return "sku-0"
	}
	return fit(sku, maxNameBytes)
}

// storableOrderID renames an id that Matomo would take for none, or cut short
// and so confuse with another.
func storableOrderID(id string) string {
	switch {
	case id == "0":
		return "order-0"
	case isBlank(id), !utf8.ValidString(id), utf8.RuneCountInString(id)+escapeGrowth(id) > maxOrderIDChars:
		hash := shortHash(id)
		return fit(id, maxOrderIDChars-len(hash)-1) + "-" + hash
	}
	return id
}

func jsonText[T string | []string](v T) string {
	text, _ := json.Marshal(v) // strings always encode
	return string(text)
}

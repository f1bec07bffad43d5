package sandbox

import (
	"hash/fnv"
	"slices"
)

// Item is a line of a cart or an order. A vendor fills the fields that it has.
type Item struct {
	// SKU is the shop's id of the product, without Project Agora's prefix.
	SKU string
	// Name and Categories are Matomo's.
	Name       string
	Categories []string
	// Price is that of one piece, and Quantity the number of pieces.
	Price    float64
	Quantity int
	// Total, that of the line after discounts, and AdID are Project Agora's.
	Total float64
	AdID  string
}

// pick returns up to n products, none of them in except. The same seed gives
// the same products.
func (v *Vendor) pick(seed string, n int, except ...string) []string {
	products := v.cfg.Products
	h := fnv.New32a()
	h.Write([]byte(v.name + seed))
	start := int(h.Sum32() % uint32(len(products)))

	picked := []string{}
	for _, sku := range slices.Concat(products[start:], products[:start]) {
		if len(picked) < n && !slices.Contains(except, sku) {
			picked = append(picked, sku)
		}
	}
	return picked
}

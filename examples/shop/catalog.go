package main

import (
	"slices"
	"strings"
)

const currency = "EUR"

type product struct {
	SKU, Name, Category string
	Price               float64
	Blurb               string
	Tint, Drawing       string // a colour, and an SVG path in a 64 × 64 box
}

var catalog = []product{
	{"411", "Stoneware mug", "Coffee", 14.5, "Thick walls, and a handle that takes three fingers.",
		"#f1dfcf", "M16 20h26v24a6 6 0 0 1-6 6H22a6 6 0 0 1-6-6zM42 26h4a6 6 0 0 1 0 13h-4M24 9v5M34 9v5"},
	{"412", "Cast-iron teapot", "Tea", 49, "Keeps a litre hot through a long breakfast.",
		"#dbe7dc", "M20 26h24a17 17 0 0 1-2 24H22a17 17 0 0 1-2-24zM15 38 7 28M21 26c0-18 22-18 22 0M30 22h4"},
	{"413", "Serving bowl", "Table", 29.95, "Wide enough for a salad for six.",
		"#dde4ee", "M10 26h44a22 22 0 0 1-14 20v4H24v-4a22 22 0 0 1-14-20zM14 34h36"},
	{"414", "Glass carafe", "Table", 24, "Mouth-blown, with a lip that does not drip.",
		"#d9eaea", "M26 10h12l-2 14 10 20a6 6 0 0 1-6 10H24a6 6 0 0 1-6-10l10-20zM21 39h22"},
	{"415", "Coffee dripper", "Coffee", 19.99, "Porcelain. Takes ordinary paper filters.",
		"#efe5cd", "M14 18h36L38 40H26zM16 44h32M26 18l4 22M38 18l-4 22M32 50v4"},
	{"416", "Tea caddy", "Tea", 12.5, "A double lid keeps 200 grams of leaves fresh.",
		"#ecdadd", "M20 20h24v32H20zM18 13h28v7H18zM27 42c0-8 4-11 10-11 0 8-4 11-10 11z"},
	{"417", "Olive-wood board", "Table", 34, "Cut from one piece, so no two look alike.",
		"#e6e3d0", "M19 24h9V12a4 4 0 0 1 8 0v12h9v26a4 4 0 0 1-4 4H23a4 4 0 0 1-4-4zM27 32v14M36 35v9"},
	{"418", "Espresso cup & saucer", "Coffee", 9.9, "Seventy millilitres, glazed inside and out.",
		"#e3ddea", "M18 24h24v8a12 12 0 0 1-24 0zM42 27h3a4 4 0 0 1 0 9h-4M12 48h38M30 13v5"},
}

func findProduct(sku string) (product, bool) {
	i := slices.IndexFunc(catalog, func(p product) bool { return p.SKU == sku })
	if i < 0 {
		return product{}, false
	}
	return catalog[i], true
}

func searchCatalog(query string) []product {
	return slices.DeleteFunc(slices.Clone(catalog), func(p product) bool {
		return !strings.Contains(strings.ToLower(p.Name+" "+p.Category), strings.ToLower(query))
	})
}

func skus() []string {
	var all []string
	for _, p := range catalog {
		all = append(all, p.SKU)
	}
	return all
}

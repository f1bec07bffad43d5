package projectagora

import "strings"

// gtinPrefix turns the shop's SKUs into the vendor's product codes and back. It
// is empty, or ends in "--".
type gtinPrefix string

func newGTINPrefix(setting string) gtinPrefix {
	if setting == "" {
		return ""
	}
	return gtinPrefix(strings.TrimSuffix(setting, "--") + "--")
}

func (p gtinPrefix) gtin(sku string) string { return string(p) + sku }

func (p gtinPrefix) sku(gtin string) string { return strings.TrimPrefix(gtin, string(p)) }

func (p gtinPrefix) skus(gtins []string) []string {
	var skus []string
	for _, gtin := range gtins {
		skus = append(skus, p.sku(gtin))
	}
	return skus
}

package event

import (
	"maps"
	"math"
	"slices"
	"strings"
	"unicode/utf8"
)

// A shopper chooses some of an event's text, and must not be able to make a purchase too large to queue.
const (
	maxTextBytes = 4096

	maxProperties         = 50
	maxPropertyNameBytes  = 64
	maxPropertyValueBytes = 1024
)

// clip shortens s to at most n bytes, without leaving half a character.
func clip(s string, n int) string {
	if len(s) <= n {
		return s
	}
	return strings.ToValidUTF8(s[:n], "")
}

func (p *Prepared) tidyText(changed *changes) {
	for _, f := range [...]field{{"page.title", &p.Page.Title}, {"query", &p.Query}, {"order.coupon", &p.Order.Coupon}} {
		f.cut(maxTextBytes, changed)
	}
	if len(p.Properties) > 0 {
		p.Properties = tidyProperties(p.Properties, changed)
	}
}

// field is one of an event's texts.
type field struct {
	name  string
	value *string
}

// cut shortens the text to at most n bytes, and counts that.
func (f field) cut(n int, changed *changes) {
	if len(*f.value) > n {
		*f.value = clip(*f.value, n)
		changed.add(f.name, changeTooLong)
	}
}

// cutText applies the limits to an item's text, and reports whether that changed any.
func (item *Item) cutText(list string, changed *changes) (cut bool) {
	limit := func(name, text string, keep int) string {
		if len(text) <= maxTextBytes {
			return text
		}
		cut = true
		changed.add(list+"."+name, changeTooLong)
		return clip(text, keep)
	}
	item.Name, item.Brand, item.Variant = limit("name", item.Name, maxTextBytes), limit("brand", item.Brand, maxTextBytes), limit("variant", item.Variant, maxTextBytes)
	// Part of an id would be another id.
	item.GroupID, item.AdID, item.RecommendationID = limit("group_id", item.GroupID, 0), limit("ad_id", item.AdID, 0), limit("recommendation_id", item.RecommendationID, 0)
	for i, category := range item.Categories {
		if len(category) > maxTextBytes {
			item.Categories = slices.Clone(item.Categories)
			item.Categories[i] = limit("categories", category, maxTextBytes)
		}
	}
	return cut
}

// tidyProperties returns the first properties by name that a vendor can take.
func tidyProperties(given Properties, changed *changes) Properties {
	kept := make(Properties, min(len(given), maxProperties))
	for _, name := range slices.Sorted(maps.Keys(given)) {
		value := given[name]
		n, _ := value.Float()
		switch {
		case strings.TrimSpace(name) == "", !utf8.ValidString(name), math.IsNaN(n), math.IsInf(n, 0):
			changed.add("properties", changeUnusable)
		case len(name) > maxPropertyNameBytes, len(kept) == maxProperties:
			changed.add("properties", changeTooLong)
		case value.IsText() && cleanEmail(value.text) != "":
			changed.add("properties", changePersonal)
		case len(value.text) > maxPropertyValueBytes:
			kept[name] = Text(clip(value.text, maxPropertyValueBytes))
			changed.add("properties", changeTooLong)
		default:
			kept[name] = value
		}
	}
	return kept
}

// isNothing reports whether s is what a language or a database prints for no value.
// The match is exact, because "Null" and "Nan" are people's names.
func isNothing(s string) bool {
	switch s {
	case "null", "NULL", "None", "nil", "<nil>", "(null)", "undefined", "NaN", "nan", "N/A", "n/a", `\N`, "[object Object]", "false", "False", "-":
		return true
	}
	return false
}

// isNobody reports whether an id is one that a shop gives to everyone who has none.
func isNobody(id string) bool {
	if id == "" || len(id) > 40 {
		return false
	}
	if isNothing(id) || strings.Trim(id, "0-.") == "" {
		return true
	}
	return slices.ContainsFunc(nobodies, func(name string) bool { return len(name) == len(id) && strings.EqualFold(name, id) })
}

var nobodies = []string{"-1", "null", "none", "guest", "anonymous", "anonymoususer", "anon", "unknown", "undefined"}

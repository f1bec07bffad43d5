// Package httpstatus reads lists of HTTP statuses, and says what a status means for a task.
package httpstatus

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// Codes is a sorted list of HTTP statuses.
type Codes []int

// UnmarshalText reads a list such as "429,500-504" or "5xx".
func (c *Codes) UnmarshalText(text []byte) error {
	invalid := errors.New("must list HTTP statuses from 100 to 599, such as 429,500-504 or 5xx")
	var codes []int
	for _, item := range strings.FieldsFunc(string(text), separates) {
		from, to, isRange := strings.Cut(item, "-")
		if class, ok := strings.CutSuffix(strings.ToLower(item), "xx"); ok {
			from, to = class+"00", class+"99"
		} else if !isRange {
			to = from
		}
		first, _ := strconv.Atoi(from)
		last, _ := strconv.Atoi(to)
		if first < 100 || last < first || last > 599 {
			return invalid
		}
		for code := first; code <= last; code++ {
			if !slices.Contains(codes, code) {
				codes = append(codes, code)
			}
		}
	}
	if codes == nil {
		return invalid
	}
	slices.Sort(codes)
	*c = codes
	return nil
}

// String returns the list with its ranges.
func (c Codes) String() string {
	var parts []string
	for len(c) > 0 {
		n := 1
		for n < len(c) && c[n] == c[0]+n {
			n++
		}
		part := strconv.Itoa(c[0])
		if n > 1 {
			part += "-" + strconv.Itoa(c[n-1])
		}
		parts, c = append(parts, part), c[n:]
	}
	return strings.Join(parts, ",")
}

func separates(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(`,;[]"'`, r) }

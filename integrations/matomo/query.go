package matomo

import (
	"encoding/json"
	"net/url"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// query builds form-encoded parameters, each after an '&', in the order given.
type query struct{ strings.Builder }

// text adds a parameter unless its value is empty.
func (q *query) text(name, value string) {
	if value == "" {
		return
	}
	q.WriteByte('&')
	q.WriteString(name)
	q.WriteByte('=')
	q.WriteString(url.QueryEscape(validText(value)))
}

// name adds text that Matomo stores as the name of an action.
func (q *query) name(name, value string) { q.text(name, fit(value, maxNameBytes)) }

func (q *query) number(name string, value float64) { q.text(name, formatNumber(value)) }

func formatNumber(f float64) string { return strconv.FormatFloat(f, 'f', -1, 64) }

func validText(s string) string { return strings.ToValidUTF8(s, string(utf8.RuneError)) }

// isBlank reports whether Matomo would find nothing in s.
func isBlank(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsSpace(r) && !unicode.IsControl(r) })
}

func isJSONObject(s string) bool {
	return strings.HasPrefix(strings.TrimSpace(s), "{") && json.Valid([]byte(s))
}

// escapeGrowth returns how much longer s can get when Matomo escapes it as HTML,
// which it does before it stores a value.
func escapeGrowth(s string) int {
	growth := 0
	for _, special := range []string{"&", "<", ">", `"`, "'"} {
		growth += strings.Count(s, special) * (len("&quot;") - 1)
	}
	return growth
}

// fit returns the whole characters at the start of s that fit, escaped, in a
// column of n bytes. A value too long for its column fails the batch.
func fit(s string, n int) string {
	if s = validText(s); len(s)+escapeGrowth(s) <= n {
		return s
	}
	for i, r := range s {
		char := s[i : i+utf8.RuneLen(r)]
		if n -= len(char) + escapeGrowth(char); n < 0 {
			return s[:i]
		}
	}
	return s
}

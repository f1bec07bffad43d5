// Package envname says how a service's name stands in its environment variables.
package envname

import (
	"strings"
	"unicode"
)

// Prefix returns the start of a service's variables: "APP_MY_CRM_" for "my-crm".
func Prefix(service string) string { return "APP_" + Capitals(service) + "_" }

// Capitals returns name in capitals, with an underscore for all but ASCII letters and digits.
func Capitals(name string) string {
	return strings.Map(func(r rune) rune {
		if r = unicode.ToUpper(r); r >= 'A' && r <= 'Z' || r >= '0' && r <= '9' {
			return r
		}
		return '_'
	}, name)
}

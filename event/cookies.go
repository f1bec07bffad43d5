package event

import (
	"net/http"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

const (
	maxCookies     = 32 // a shop has one _pk_id for each Matomo site
	maxCookieBytes = 1024
)

// vendorCookies returns the vendors' own cookies among those given and, for
// names not given, those of r, which may be nil. It never changes given, and may
// return it.
func (p Policy) vendorCookies(given map[string]string, givenJSON string, r *http.Request) map[string]string {
	if (r == nil || len(r.Header["Cookie"]) == 0) && givenJSON == "" && allKept(given) {
		return given
	}
	var kept map[string]string
	keep := func(name, value string) {
		if !p.wantsCookie(name) {
			name = vendorCookie(name)
		}
		if !usableCookie(name, value) || len(kept) == maxCookies || kept[name] != "" {
			return
		}
		if kept == nil {
			kept = make(map[string]string)
		}
		kept[name] = value
	}
	for name, value := range given {
		keep(name, strings.TrimSpace(value))
	}
	for name, value := range gjson.Parse(givenJSON).ForEach {
		keep(name.Str, strings.TrimSpace(value.Str))
	}
	if r == nil {
		return kept
	}
	// r.Cookies would allocate for each of the shop's many other cookies.
	for _, line := range r.Header["Cookie"] {
		for pair := range strings.SplitSeq(line, ";") {
			name, value, _ := strings.Cut(strings.TrimSpace(pair), "=")
			keep(name, strings.Trim(value, `"`))
		}
	}
	return kept
}

func (p Policy) wantsCookie(name string) bool {
	return slices.ContainsFunc(p.Cookies, func(pattern string) bool {
		prefix, open := strings.CutSuffix(pattern, "*")
		return name == pattern || open && strings.HasPrefix(name, prefix)
	})
}

// allKept reports whether there are cookies, and all are fit for the vendors as they are.
func allKept(cookies map[string]string) bool {
	for name, value := range cookies {
		if !usableCookie(name, value) || vendorCookie(name) != name || strings.TrimSpace(value) != value {
			return false
		}
	}
	return 0 < len(cookies) && len(cookies) <= maxCookies
}

func usableCookie(name, value string) bool {
	return name != "" && value != "" && len(name)+len(value) <= maxCookieBytes
}

// vendorCookie returns the name as its vendor writes it, or "" if the cookie is
// no vendor's.
func vendorCookie(name string) string {
	switch name {
	case "_fbp", "_fbc", "smclient", "smuuid", "smevent":
		return name
	}
	if strings.HasPrefix(name, "_pk_id.") {
		return name
	}
	// In PHP's $_COOKIE the dots of a name have become underscores.
	if rest, ok := strings.CutPrefix(name, "_pk_id_"); ok {
		return "_pk_id." + strings.ReplaceAll(rest, "_", ".")
	}
	return ""
}

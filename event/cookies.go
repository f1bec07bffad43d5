package event

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

const (
	maxCookies     = 32 // a shop has one _pk_id for each Matomo site
	maxCookieBytes = 1024
	// Matomo's attribution cookie holds a URL, and may be as long as a browser allows.
	maxAttributionBytes = 4096
	attributionPrefix   = "_pk_ref."
)

// vendorCookies returns the vendors' own cookies among those given and, for
// names not given, those of r, which may be nil. It never changes given, and may
// return it.
func (p Policy) vendorCookies(given map[string]string, givenJSON string, r *http.Request, changed *changes) map[string]string {
	if (r == nil || len(r.Header["Cookie"]) == 0) && givenJSON == "" && allKept(given) {
		return given
	}
	var kept map[string]string
	keep := func(name, value string) {
		if !p.wantsCookie(name) {
			name = vendorCookie(name)
		}
		if name == "" || value == "" || kept[name] != "" {
			return
		}
		if !usableCookie(name, value) || len(kept) == maxCookies {
			changed.add("visitor.cookies", changeTooLong)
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
		if (value.Type == gjson.Number || value.Type == gjson.JSON) && (p.wantsCookie(name.Str) || vendorCookie(name.Str) != "") {
			changed.add("visitor.cookies", changeUnusable)
		}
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
	size := len(name) + len(value)
	return name != "" && value != "" && (size <= maxCookieBytes || size <= maxAttributionBytes && strings.HasPrefix(name, attributionPrefix))
}

// vendorCookie returns the name as its vendor writes it, or "" if the cookie is
// no vendor's.
func vendorCookie(name string) string {
	switch name {
	case "_fbp", "_fbc", "smclient", "smuuid", "smevent":
		return name
	}
	for _, stem := range [...]string{"_pk_id", "_pk_ref"} {
		switch rest, found := strings.CutPrefix(name, stem); {
		case found && strings.HasPrefix(rest, "."):
			return name
		case found && strings.HasPrefix(rest, "_"): // In PHP's $_COOKIE the dots of a name have become underscores.
			return stem + strings.ReplaceAll(rest, "_", ".")
		}
	}
	return ""
}

// cleanAttribution puts Matomo's attribution cookies in one form: the JSON of campaign,
// keyword, time and referrer, not escaped. The referrer is cleaned like the page's.
func (p *Prepared) cleanAttribution(changed *changes) {
	const field = "visitor.cookies._pk_ref"
	for name, value := range p.Visitor.Cookies {
		if !strings.HasPrefix(name, attributionPrefix) {
			continue
		}
		p.Visitor.Cookies = maps.Clone(p.Visitor.Cookies)
		if !strings.HasPrefix(value, `["`) {
			value = unescape(value)
		}
		if strings.HasPrefix(value, `[\"`) { // WordPress adds slashes to $_COOKIE.
			value = gjson.Parse(`"` + value + `"`).Str
		}
		parts := gjson.Parse(value).Array()
		if !gjson.Valid(value) || len(parts) < 4 {
			delete(p.Visitor.Cookies, name)
			changed.add(field, changeUnusable)
			continue
		}
		quote := func(s string) string { return string(gjson.AppendJSONString(nil, s)) }
		p.Visitor.Cookies[name] = fmt.Sprintf("[%s,%s,%d,%s]",
			quote(parts[0].String()), quote(parts[1].String()), parts[2].Int(), quote(p.cleanURL(field, parts[3].Str, changed)))
	}
}

package event

import (
	"net/url"
	"slices"
	"strings"
	"unicode"
)

const (
	maxURLBytes = 8 << 10
	// maxNesting is how deep URLs inside parameters are followed. A parameter
	// that goes deeper is removed.
	maxNesting = 4
)

// A parameter is private if its name holds one of privateParts anywhere, or one
// of privateWords as a word: "user_pass", but not "compass".
var (
	privateParts = []string{"passw", "passphrase", "pwd", "token", "secret", "email", "apikey", "api_key", "api-key", "sessid", "sessionid"}
	privateWords = []string{"pass", "pw", "mail", "auth", "authorization", "jwt", "otp", "session", "signature"}
)

// cleanURL returns raw without credentials and private parameters, and otherwise
// byte for byte. It returns "" if raw is not an absolute URL.
func cleanURL(raw string) string {
	raw = strings.TrimSpace(raw)
	scheme, rest, ok := strings.Cut(raw, "://")
	if !ok || !isScheme(scheme) {
		return ""
	}
	host, _, _ := strings.Cut(beforeQuery(rest), "/")
	if at := strings.LastIndexByte(host, '@'); at >= 0 {
		raw, host = scheme+"://"+rest[at+1:], host[at+1:]
	}
	end := len(beforeQuery(raw))
	switch {
	case host == "" || end > maxURLBytes:
		return ""
	case end == len(raw) || len(raw) > maxURLBytes:
		return raw[:end]
	}

	// OAuth and single-page shops put parameters in the fragment too.
	query, fragment, _ := strings.Cut(strings.TrimPrefix(raw[end:], "?"), "#")
	safeQuery, safeFragment := withoutPrivate(query), withoutPrivate(fragment)
	if safeQuery == query && safeFragment == fragment {
		return raw
	}
	clean := raw[:end]
	if safeQuery != "" {
		clean += "?" + safeQuery
	}
	if safeFragment != "" {
		clean += "#" + safeFragment
	}
	return clean
}

func isScheme(s string) bool {
	return s == "https" || s != "" && !strings.ContainsAny(s, "/?#:@= ")
}

// beforeQuery returns what stands before a URL's query and fragment.
func beforeQuery(s string) string {
	s, _, _ = strings.Cut(s, "?")
	s, _, _ = strings.Cut(s, "#")
	return s
}

func withoutPrivate(query string) string {
	if !hasPrivate(query, 0) {
		return query
	}
	params := slices.DeleteFunc(strings.Split(query, "&"), func(param string) bool { return hasPrivate(param, 0) })
	return strings.Join(params, "&")
}

// hasPrivate reports whether a parameter of query has a private name, or a value
// that holds an e-mail address or a URL with a private parameter of its own.
func hasPrivate(query string, depth int) bool {
	for param := range strings.SplitSeq(query, "&") {
		name, value, named := strings.Cut(param, "=")
		name, value = unescape(name), unescape(value)
		if named && isPrivateName(name) || holdsEmail(name) || holdsEmail(value) {
			return true
		}
		if strings.ContainsAny(value, "=%") && (depth == maxNesting || hasPrivate(value, depth+1)) {
			return true
		}
	}
	return false
}

func unescape(s string) string {
	if plain, err := url.PathUnescape(s); err == nil {
		return plain
	}
	return strings.ReplaceAll(s, "%40", "@")
}

func isPrivateName(name string) bool {
	// The first name in a nested URL comes with that URL's path.
	name = strings.ToLower(name[strings.LastIndexAny(name, "?#")+1:])
	if name == "key" { // WordPress's password resets, WooCommerce's orders
		return true
	}
	for word := range strings.FieldsFuncSeq(name, func(r rune) bool { return !unicode.IsLetter(r) }) {
		if slices.Contains(privateWords, word) {
			return true
		}
	}
	return slices.ContainsFunc(privateParts, func(part string) bool { return strings.Contains(name, part) })
}

// holdsEmail reports whether s has text before an @ and a dot after it.
func holdsEmail(s string) bool {
	at := strings.IndexByte(s, '@')
	return at > 0 && strings.Contains(s[at:], ".")
}

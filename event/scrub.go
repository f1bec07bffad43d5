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

// A parameter is private if its name is personal, or holds one of privateParts anywhere,
// or one of privateWords as a word: "user_pass", but not "compass".
var (
	privateParts = slices.Concat(personalParts, []string{
		"pwd", "email", "apikey", "sessid", "sessionid",
		"orderkey", "securekey", "cartkey", "accesskey", "resetkey", "activationkey", "privatekey", "protectcode",
	})
	privateWords = slices.Concat(personalWords, []string{
		"pass", "pw", "mail", "auth", "authorization", "jwt", "otp", "session", "signature", "payer", "billing", "recipient",
	})
	// productWords name the parameters that stay even if their value equals one of the visitor's.
	productWords = []string{"utm", "mtm", "pk", "sku", "product", "item", "variant", "brand", "category", "color", "colour", "size", "price", "p", "id"}
)

// cleanURL returns raw without credentials and private parameters, and otherwise
// byte for byte. It returns "" if raw is not an absolute URL.
func cleanURL(raw string, v *Visitor) string {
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
	safeQuery, safeFragment := v.withoutPrivate(query), v.withoutPrivate(fragment)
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

func (v *Visitor) withoutPrivate(query string) string {
	if !v.hasPrivate(query, 0) {
		return query
	}
	params := slices.DeleteFunc(strings.Split(query, "&"), func(param string) bool { return v.hasPrivate(param, 0) })
	return strings.Join(params, "&")
}

// hasPrivate reports whether a parameter of query has a private name, or a value
// that is the visitor's own, or holds an e-mail address or a URL with a private parameter of its own.
func (v *Visitor) hasPrivate(query string, depth int) bool {
	for param := range strings.SplitSeq(query, "&") {
		name, value, named := strings.Cut(param, "=")
		name, value = unescape(name), unescape(value)
		if named && (isPrivateName(name, value) || v.isOwn(name, value)) || holdsEmail(name) || holdsEmail(value) {
			return true
		}
		if strings.ContainsAny(value, "=%") && (depth == maxNesting || v.hasPrivate(value, depth+1)) {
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

func notLetter(r rune) bool { return !unicode.IsLetter(r) }

func hasWord(name string, words []string) bool {
	for word := range strings.FieldsFuncSeq(name, notLetter) {
		if slices.Contains(words, word) {
			return true
		}
	}
	return false
}

func isPrivateName(name, value string) bool {
	// The first name in a nested URL comes with that URL's path.
	name = strings.ToLower(name[strings.LastIndexAny(name, "?#")+1:])
	// "key" is in WordPress's password resets and WooCommerce's orders.
	return name == "key" || hasWord(name, privateWords) || hasPart(name, privateParts) || namesPhone(name, value)
}

// isOwn reports whether a parameter's value is one of the visitor's personal values.
func (v *Visitor) isOwn(name, value string) bool {
	const minBytes = 3 // Shorter values identify nobody.
	value = strings.TrimSpace(strings.ReplaceAll(value, "+", " "))
	if len(value) < minBytes {
		return false
	}
	own := slices.ContainsFunc([]string{v.FirstName, v.LastName, v.City, v.Birthday, v.FirstName + " " + v.LastName}, func(s string) bool {
		return strings.EqualFold(s, value)
	})
	compact := func(s string) string { return strings.Join(strings.FieldsFunc(s, isSeparator), "") }
	if short := compact(value); !own && len(short) >= minBytes {
		own = strings.EqualFold(short, compact(v.Postcode)) || isPhoneOf(compact(v.Phone), short)
	}
	return own && !hasWord(strings.ToLower(name), productWords)
}

// isPhoneOf reports whether two numbers differ only in their prefixes.
func isPhoneOf(a, b string) bool {
	a, b = strings.TrimLeft(a, "0"), strings.TrimLeft(b, "0")
	return min(len(a), len(b)) >= minPhoneDigits && (strings.HasSuffix(a, b) || strings.HasSuffix(b, a))
}

func isSeparator(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) }

// holdsEmail reports whether s has text before an @ and a dot after it.
func holdsEmail(s string) bool {
	at := strings.IndexByte(s, '@')
	return at > 0 && strings.Contains(s[at:], ".")
}

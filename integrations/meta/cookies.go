package meta

import (
	"fmt"
	"net/url"
	"strings"
	"time"
)

const (
	cookieFBP = "_fbp"
	cookieFBC = "_fbc"
)

// browserID returns the cookie _fbp if it is well formed, else "".
func browserID(cookie string) string {
	if cookieID(cookie) == "" {
		return ""
	}
	return cookie
}

// clickID returns fbc: the cookie, unless the page's fbclid is another click,
// first seen at the given time. It returns "" if there is no usable one, since a
// malformed fbc fails a batch.
func clickID(cookie, pageURL string, seen time.Time) string {
	stored := cookieID(cookie)
	if click := fbclid(pageURL); isID(click) && click != stored {
		return fmt.Sprintf("fb.1.%d.%s", seen.UnixMilli(), click)
	}
	if stored == "" {
		return ""
	}
	return cookie
}

// cookieID returns the id in "fb.<index>.<unix ms>.<id>", which may be followed
// by a segment of 2 or 8 characters. It returns "" for any other form.
func cookieID(cookie string) string {
	rest, ok := strings.CutPrefix(cookie, "fb.")
	index, rest, _ := strings.Cut(rest, ".")
	created, rest, _ := strings.Cut(rest, ".")
	id, suffix, hasSuffix := strings.Cut(rest, ".")
	if !ok || !isDigits(index) || !isDigits(created) || !isID(id) {
		return ""
	}
	if hasSuffix && (len(suffix) != 2 && len(suffix) != 8 || !isID(suffix)) {
		return ""
	}
	return id
}

func fbclid(pageURL string) string {
	if !strings.Contains(pageURL, "fbclid=") {
		return ""
	}
	pageURL, _, _ = strings.Cut(pageURL, "#")
	_, query, _ := strings.Cut(pageURL, "?")
	values, _ := url.ParseQuery(query) // what it can read is enough
	return values.Get("fbclid")
}

// isID reports whether s can be a segment of a cookie.
func isID(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' || r > '~' || r == '.' })
}

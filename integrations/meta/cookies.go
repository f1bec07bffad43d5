package meta

import (
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/event"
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

// maxClickAge is how long Meta takes a click into account.
const maxClickAge = 90 * 24 * time.Hour

// clickID returns fbc: the cookie, unless the page's fbclid is another click, first
// seen at the given time. With neither it uses the referrer's fbclid. It returns ""
// if there is no usable one, since a malformed fbc fails a batch.
func clickID(cookie string, page event.Page, seen time.Time) string {
	stored, click := cookieID(cookie), fbclid(page.URL)
	if stored != "" && expired(cookie, seen) {
		stored = ""
	}
	if stored == "" && !isID(click) {
		click = fbclid(page.Referrer)
	}
	switch {
	case isID(click) && click != stored:
		return fmt.Sprintf("fb.1.%d.%s", seen.UnixMilli(), click)
	case stored == "":
		return ""
	}
	return cookie
}

// expired reports whether a well-formed cookie's click is too old. Some shops write
// its time in seconds. A number that is neither says nothing of its age.
func expired(cookie string, now time.Time) bool {
	n, _ := strconv.ParseInt(strings.Split(cookie, ".")[2], 10, 64) // Too large a number is the largest.
	created := time.UnixMilli(n)
	if n < 1e11 {
		created = time.Unix(n, 0)
	}
	return n >= 1e9 && now.Sub(created) > maxClickAge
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

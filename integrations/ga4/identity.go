package ga4

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"regexp"
	"strconv"
	"strings"
)

var (
	// The tag makes ids of two numbers, but keeps any that a site or AMP gave it.
	clientCookie = regexp.MustCompile(`^GA\d\.[\d-]+\.([\w.+/=-]+)$|^(\d+\.\d+|amp-[\w-]+)$`)
	// The session's id is the third part of the older form, and the field "s" of the newer.
	sessionCookie = regexp.MustCompile(`^GS1\.\d+\.(\d+)|^GS2\.\d+\.(?:[^$]*\$)*s(\d+)`)
)

// anyStream names the session cookie of a sender that knows the session, but not the stream.
const anyStream = "_ga_"

// ids returns the ids that Google's tag gave the browser and its session. Without the former
// it derives a stable one from the visitor's, or from the event's for a visitor who has none.
func (b *builder) ids(streamCookie string) (client, session string) {
	cookies := b.Visitor.Cookies
	if client = b.clientID(); client == "" {
		client = derivedID(cmp.Or(b.Visitor.ID, b.Visitor.UserID, b.ID))
	} else if session = cookies[streamCookie]; streamCookie == "" { // The tag's session belongs to the tag's client id.
		session = cookies[onlyStream(cookies)]
	}
	return client, b.readCookie("_ga_*", strings.ReplaceAll(cmp.Or(session, cookies[anyStream]), "%24", "$"), sessionCookie)
}

func (b *builder) clientID() string {
	cookie := b.Visitor.Cookies["_ga"]
	if parts := strings.Split(cookie, "."); len(parts) == 4 && parts[0] == "GA1" && isNumber(parts[2]) && isNumber(parts[3]) { // the usual form
		return parts[2] + "." + parts[3]
	}
	return b.readCookie("_ga", b.redact("visitor.cookies._ga", cookie), clientCookie)
}

func isNumber(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool { return r < '0' || r > '9' })
}

// derivedID returns a digest of id in the form of a client id.
func derivedID(id string) string {
	sum := sha256.Sum256([]byte(id))
	number := func(b []byte) string { return strconv.Itoa(int(binary.BigEndian.Uint32(b)>>1 | 1)) }
	return number(sum[:]) + "." + number(sum[4:])
}

// readCookie returns whichever of its two groups form finds in a cookie, and counts a cookie of another form.
func (b *builder) readCookie(name, cookie string, form *regexp.Regexp) string {
	if cookie == "" {
		return ""
	}
	found := form.FindStringSubmatch(cookie)
	if found == nil {
		b.change("visitor.cookies."+name, "unusable")
		return ""
	}
	return found[1] + found[2]
}

// onlyStream returns the name of the session cookie, if only one stream has any.
func onlyStream(cookies map[string]string) (only string) {
	for name := range cookies {
		if strings.HasPrefix(name, anyStream) && name != anyStream {
			if only != "" {
				return ""
			}
			only = name
		}
	}
	return only
}

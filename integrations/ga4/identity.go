package ga4

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/postlude-dev/postlude/event"
)

var (
	clientCookie = regexp.MustCompile(`^GA\d\.[\d-]+\.(\d+\.\d+)$`)
	// The session's id is the third part of the older form, and the field "s" of the newer.
	sessionCookie = regexp.MustCompile(`^GS1\.\d+\.(\d+)|^GS2\.\d+\.(?:[^$]*\$)*s(\d+)`)
)

// clientID returns the id that Google's tag gave the browser. Without one it derives a
// stable id from the visitor's, or from the event's for a visitor who has none.
func clientID(e *event.Prepared) (id string, fromTag bool) {
	if found := clientCookie.FindStringSubmatch(e.Visitor.Cookies["_ga"]); found != nil {
		return found[1], true
	}
	sum := sha256.Sum256([]byte(cmp.Or(e.Visitor.ID, e.Visitor.UserID, e.ID)))
	return fmt.Sprintf("%d.%d", binary.BigEndian.Uint32(sum[:])>>1|1, binary.BigEndian.Uint32(sum[4:])>>1|1), false
}

// sessionID reads the named cookie. With no name it reads the only stream's cookie, if there is just one.
func sessionID(cookies map[string]string, name string) string {
	value := cookies[name]
	if name == "" {
		streams := slices.DeleteFunc(slices.Collect(maps.Keys(cookies)), func(name string) bool { return !strings.HasPrefix(name, "_ga_") })
		if len(streams) == 1 {
			value = cookies[streams[0]]
		}
	}
	if found := sessionCookie.FindStringSubmatch(strings.ReplaceAll(value, "%24", "$")); found != nil {
		return found[1] + found[2]
	}
	return ""
}

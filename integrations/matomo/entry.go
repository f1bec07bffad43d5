package matomo

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/event"
)

const visitorIDDigits = 16

// entry is a task's payload, and so a stored format. It is built without the
// site's id or the token, which a process in queue mode does not have.
type entry struct {
	// Time is when the visitor acted, in Unix microseconds, so that entries of
	// one second keep their order.
	Time int64 `json:"time"`
	// Visitor is the visitor's id, unless Cookies has one for the site.
	Visitor string `json:"visitor"`
	// Browser, if set, identifies the visitor better than Visitor does across a login.
	Browser string `json:"browser,omitzero"`
	// Cookies holds the ids that Matomo's browser tracker gave, by site id.
	Cookies map[string]string `json:"cookies,omitzero"`
	// Attribution holds, by site id, the parameters that name the campaign or
	// referrer to which Matomo credits a conversion.
	Attribution map[string]string `json:"attribution,omitzero"`
	// Query holds the parameters that need no token, and Privileged those that do.
	Query      string `json:"query"`
	Privileged string `json:"privileged,omitzero"`
	// Refusable marks an order or a goal, which Matomo can find invalid by itself:
	// the order is a repeat, or the goal does not exist.
	Refusable bool `json:"refusable,omitzero"`
}

func newEntry(e *event.Prepared, v *Visit, a action) (entry, error) {
	var open, privileged query
	open.Grow(512)
	if err := a.write(&open, e); err != nil {
		return entry{}, err
	}
	v.write(&open, e)
	v.writePrivileged(&privileged, e)
	built := entry{
		Time:        e.Time.UnixMicro(),
		Visitor:     visitorID(e),
		Cookies:     cookieIDs(e.Visitor.Cookies),
		Attribution: attribution(e.Visitor.Cookies),
		Query:       open.String(),
		Privileged:  privileged.String(),
	}
	built.Browser = browserID(e, built.Cookies)
	switch a.(type) {
	case Order, Goal:
		built.Refusable = true
	}
	return built, nil
}

func (e entry) age(now time.Time) time.Duration { return now.Sub(time.UnixMicro(e.Time)) }

// orderKey keeps each visitor's entries in order, because Matomo builds visits from
// entries as they arrive.
func (e entry) orderKey() (string, time.Time) {
	return cmp.Or(e.Browser, e.Visitor), time.UnixMicro(e.Time)
}

// isCart and isOrder read the stored query, so that they also work for entries of the first release.
func (e entry) isCart() bool  { return strings.Contains(e.Query, "&idgoal=0&") && !e.isOrder() }
func (e entry) isOrder() bool { return strings.Contains(e.Query, "&ec_id=") }

// browserID returns an id that stays the same when the visitor logs in, if visitorID's does not.
func browserID(e *event.Prepared, cookies map[string]string) string {
	switch v := &e.Visitor; {
	case v.ID != "", v.UserID == "" && v.IP != "":
	case v.IP != "":
		return shortHash("browser:" + v.IP + " " + v.UserAgent)
	case len(cookies) > 0:
		return slices.Max(slices.Collect(maps.Values(cookies)))
	}
	return ""
}

// visitorID derives an id from the most stable thing known of the visitor. Every
// entry needs one: Matomo's own fallback is the address, and without a token it
// sees ours, which would merge everybody with the same browser.
func visitorID(e *event.Prepared) string {
	switch v := &e.Visitor; {
	case v.ID != "":
		return shortHash("visitor:" + v.ID)
	case v.UserID != "":
		return shortHash("user:" + v.UserID)
	case v.IP != "":
		return shortHash("browser:" + v.IP + " " + v.UserAgent)
	default:
		return shortHash("event:" + e.ID)
	}
}

func shortHash(s string) string {
	sum := sha256.Sum256([]byte(s))
	return hex.EncodeToString(sum[:visitorIDDigits/2])
}

package matomo

import (
	"errors"
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
)

// Visit says who acted, where and when. Every field is optional. Behind the
// middleware, the URL, referrer, address, user agent, language and Matomo's
// cookie come from the request where they are empty.
type Visit struct {
	// Time defaults to now.
	Time time.Time
	Page event.Page
	// Visitor gives ID, UserID, IP, UserAgent, Language and Cookies. Its other
	// fields are not sent.
	Visitor event.Visitor
	// Consent is read as in a tracked event: this vendor needs analytics.
	Consent event.Consent
	// Dimensions holds the values of custom dimensions by their ids in Matomo.
	Dimensions map[int]string
	// PageViewID is six letters or digits that tie actions to one page view.
	PageViewID string
	// NewVisit ends the visitor's current visit and starts another.
	NewVisit bool
	// ClientHints is the browser's user agent data, as a JSON object.
	ClientHints string
	// Location replaces what Matomo would derive from the address. It is sent
	// only with a token.
	Location Location
}

// Location is where a visitor is. Every field is optional.
type Location struct {
	// Country is an ISO 3166-1 alpha-2 code.
	Country string
	// Region is the part of an ISO 3166-2 code after the dash.
	Region string
	City   string
	// Latitude and Longitude are sent unless both are zero.
	Latitude, Longitude float64
}

const (
	maxUserIDChars    = 200
	maxDimensionChars = 250
	maxVersionBytes   = 18
	maxCityBytes      = 255
)

var (
	pageViewID  = regexp.MustCompile(`^([[:alnum:]]{6})?$`)
	countryCode = regexp.MustCompile(`^([[:alpha:]]{2})?$`)
	regionCode  = regexp.MustCompile(`^[[:alnum:]]{0,3}$`)
)

func (v *Visit) validate() error {
	for id := range v.Dimensions {
		if id < 1 {
			return errors.New("the ids in Dimensions must be at least 1")
		}
	}
	switch l := v.Location; {
	case !pageViewID.MatchString(v.PageViewID):
		return errors.New("PageViewID must be six letters or digits")
	case v.ClientHints != "" && !isJSONObject(v.ClientHints):
		return errors.New("ClientHints must be a JSON object")
	case !countryCode.MatchString(l.Country):
		return errors.New("Location.Country must be two letters")
	case !regionCode.MatchString(l.Region):
		return errors.New("Location.Region must be up to three letters or digits")
	case !(math.Abs(l.Latitude) <= 90 && math.Abs(l.Longitude) <= 180): // NaN fails too
		return errors.New("Location.Latitude must be within ±90 and Location.Longitude within ±180")
	}
	return nil
}

// write adds what any entry can say of its visit, and needs no token.
func (v *Visit) write(q *query, e *event.Prepared) {
	q.text("urlref", fitURL(e.Page.Referrer))
	q.text("uid", vendorkit.Cut(e.Visitor.UserID, maxUserIDChars))
	q.text("ua", shortVersions(e.Visitor.UserAgent))
	q.text("lang", e.Visitor.Language)
	q.text("uadata", v.ClientHints)
	q.text("pv_id", v.PageViewID)
	if v.NewVisit {
		q.text("new_visit", "1")
	}
	if len(v.Dimensions) > 0 {
		for _, id := range slices.Sorted(maps.Keys(v.Dimensions)) {
			q.text("dimension"+strconv.Itoa(id), vendorkit.Cut(v.Dimensions[id], maxDimensionChars))
		}
	}
}

// shortVersions cuts each number in a user agent to what Matomo's column for a version holds.
func shortVersions(agent string) string {
	run := 0
	return strings.Map(func(r rune) rune {
		if run++; (r < '0' || r > '9') && r != '.' && r != '_' {
			run = 0
		}
		if run > maxVersionBytes {
			return -1
		}
		return r
	}, agent)
}

// writePrivileged adds what Matomo takes only with a token.
func (v *Visit) writePrivileged(q *query, e *event.Prepared) {
	l := v.Location
	q.text("cip", e.Visitor.IP)
	q.text("country", strings.ToLower(l.Country))
	q.text("region", l.Region)
	q.text("city", fit(l.City, maxCityBytes))
	if l.Latitude != 0 || l.Longitude != 0 {
		q.number("lat", l.Latitude)
		q.number("long", l.Longitude)
	}
}

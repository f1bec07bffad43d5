package matomo

import (
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
	"github.com/postlude-dev/postlude/runner"
)

// about returns an entry's user id, and the ids under which Matomo may know its visitor.
func (e entry) about() runner.Shopper {
	_, rest, _ := strings.Cut(e.Query, "&uid=")
	escaped, _, _ := strings.Cut(rest, "&")
	user, _ := url.QueryUnescape(escaped) // We escaped it.
	return runner.Shopper{UserIDs: []string{user}, VisitorIDs: slices.AppendSeq([]string{e.Visitor}, maps.Values(e.Cookies))}
}

// aliases returns a shopper's ids as entries hold them.
func aliases(s runner.Shopper) (held runner.Shopper) {
	for _, id := range s.UserIDs {
		held.UserIDs = append(held.UserIDs, vendorkit.Cut(id, maxUserIDChars))
	}
	for _, id := range s.VisitorIDs {
		held.VisitorIDs = append(held.VisitorIDs, visitorID(&event.Prepared{Event: event.Event{Visitor: event.Visitor{ID: id}}}))
	}
	return held
}

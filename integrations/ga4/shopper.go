package ga4

import "github.com/postlude-dev/postlude/runner"

// about returns the ids of a hit's user and visitor.
func (h hit) about() runner.Shopper {
	return runner.Shopper{UserIDs: []string{h.UserID, h.User}, VisitorIDs: []string{h.ClientID, h.Visitor}}
}

// aliases returns a shopper's ids as hits hold them.
func aliases(s runner.Shopper) (held runner.Shopper) {
	for _, id := range s.UserIDs {
		held.UserIDs = append(held.UserIDs, id, derivedID(id))
	}
	for _, id := range s.VisitorIDs {
		held.VisitorIDs = append(held.VisitorIDs, id, derivedID(id))
	}
	return held
}

package ga4

import "github.com/postlude-dev/postlude/runner"

// about returns a hit's user id and client id.
func (h hit) about() runner.Shopper {
	return runner.Shopper{UserIDs: []string{h.UserID}, VisitorIDs: []string{h.ClientID}}
}

// aliases returns a shopper's ids as hits hold them.
func aliases(s runner.Shopper) runner.Shopper {
	held := runner.Shopper{UserIDs: s.UserIDs}
	for _, id := range s.VisitorIDs {
		held.VisitorIDs = append(held.VisitorIDs, derivedClientID(id))
	}
	return held
}

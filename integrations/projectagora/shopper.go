package projectagora

import "github.com/postlude-dev/postlude/runner"

// about returns the session of an order. An impression or a click names nobody.
func (t task) about() runner.Shopper {
	if t.Order == nil {
		return runner.Shopper{}
	}
	return runner.Shopper{VisitorIDs: []string{t.Order.SessionID}}
}

package httpservice

import (
	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/runner"
)

// about returns the visitor of an event that Track deferred. Another call names nobody.
func (c Call) about() runner.Shopper {
	visitor := gjson.GetBytes(c.Body, "data.visitor")
	field := func(name string) []string { return []string{visitor.Get(name).String()} }
	return runner.Shopper{Emails: field("email"), Phones: field("phone"), UserIDs: field("user_id"), VisitorIDs: field("id")}
}

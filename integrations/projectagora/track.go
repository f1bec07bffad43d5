package projectagora

import (
	"context"
	"regexp"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
	"github.com/postlude-dev/postlude/runner"
)

const skipNoSession = "no_visitor_id"

// adIDForm matches an id that was not re-encoded on its way through a browser.
var adIDForm = regexp.MustCompile(`^[\w+/.-]+=*$`)

// Track defers the order for a purchase. Other types do nothing. Visitor.ID is
// the session id, and the order's discount is shared among the lines by value.
//
// A purchase is skipped, and counted by reason, if it comes from a crawler, or
// has no marketing consent, no Visitor.ID or no items.
func (c *Client) Track(ctx context.Context, e *event.Prepared, opts ...runner.Option) error {
	if !c.Enabled() || e.Type != event.Purchase || !destination.Admit(c.lane, e, destination.Marketing) {
		return nil
	}
	switch {
	case e.Visitor.ID == "":
		destination.Skip(c.lane, e, skipNoSession)
		return nil
	case len(e.Items) == 0:
		destination.Skip(c.lane, e, vendorkit.SkipNoItems)
		return nil
	}
	vendorkit.NoteUnread(c.lane, e, 0)
	o := Order{ID: e.Order.ID, SessionID: e.Visitor.ID, Time: e.Time}
	discounts := vendorkit.LineDiscounts(e.Items, e.Order.Discount)
	for i, item := range e.Items {
		line := OrderItem{SKU: item.SKU, Quantity: item.Quantity, Price: item.Price, Discount: discounts[i]}
		if adIDForm.MatchString(item.AdID) { // a mangled id would cost the whole order
			line.AdID = item.AdID
		}
		o.Items = append(o.Items, line)
	}
	return c.lane.Defer(ctx, task{Order: o.stored()}, destination.Options(e, opts)...)
}

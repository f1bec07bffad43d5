package advisable

import (
	"context"
	"strconv"
	"strings"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
	"github.com/postlude-dev/postlude/runner"
)

const (
	skipNoUser   = "no_user_id"
	skipNoRating = "no_rating"

	// maxEventID leaves room in the 256 bytes of a task's id for the number of the item.
	maxEventID = 250
)

var interactionTypes = map[event.Type]InteractionType{
	event.ViewItem:      View,
	event.AddToCart:     CartAddition,
	event.AddToWishlist: Bookmark,
	event.RateItem:      Rating,
	event.Purchase:      Purchase,
}

// Track defers a user for a sign-up, and an interaction for each item of a view,
// an addition to cart or wishlist, a rating or a purchase. Other types do
// nothing. Each item is a task of its own, so a retry repeats no other. The
// price of a purchased item is net of its share of the order's discount.
//
// An event is skipped, and counted by reason, if it comes from a crawler, or has
// no marketing consent, no Visitor.UserID, no items or no rating.
func (c *Client) Track(ctx context.Context, e *event.Prepared, opts ...runner.Option) error {
	t, ok := interactionTypes[e.Type]
	if !c.Enabled() || !ok && e.Type != event.SignUp || !destination.Admit(c.lane, e, destination.Marketing) {
		return nil
	}
	vendorkit.NoteUnread(c.lane, e, 0)
	switch v := &e.Visitor; {
	case v.UserID == "":
		destination.Skip(c.lane, e, skipNoUser)
	case e.Type == event.SignUp:
		u := &user{ID: v.UserID, Name: strings.TrimSpace(v.FirstName + " " + v.LastName)}
		return c.lane.Defer(ctx, task{Create: u}, destination.Options(e, opts)...)
	case len(e.Items) == 0:
		destination.Skip(c.lane, e, vendorkit.SkipNoItems)
	case t == Rating && e.Rating == nil:
		destination.Skip(c.lane, e, skipNoRating)
	default:
		return c.trackItems(ctx, e, t, opts)
	}
	return nil
}

func (c *Client) trackItems(ctx context.Context, e *event.Prepared, t InteractionType, caller []runner.Option) error {
	discounts := vendorkit.LineDiscounts(e.Items, e.Order.Discount)
	eventID := strings.ToValidUTF8(e.ID[:min(len(e.ID), maxEventID)], "")
	for i, item := range e.Items {
		in := Interaction{
			Type: t, UserID: e.Visitor.UserID, ItemID: item.SKU, Time: e.Time,
			RecommendationID: item.RecommendationID, Price: item.Price, Quantity: item.Quantity,
		}
		if e.Rating != nil {
			in.Value = *e.Rating
		}
		line := &event.Prepared{Event: event.Event{Type: e.Type, ID: eventID + "/" + strconv.Itoa(i+1), Order: e.Order}, OwnID: e.OwnID, Dedupe: e.Dedupe}
		opts := destination.Options(line, caller)
		if t == Purchase {
			in.Price = (event.Sum(item) - discounts[i]) / float64(item.Quantity)
		}
		if len(e.Items) > 1 {
			opts = append(opts, runner.Key("")) // or each item would supersede the one before
		}
		if err := c.lane.Defer(ctx, in.task(), opts...); err != nil {
			return err
		}
	}
	return nil
}

package manago

import (
	"context"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
	"github.com/postlude-dev/postlude/runner"
)

const (
	maxDetails   = 20
	maxValue     = 1e19
	locationRule = "must be at most 36 letters, digits, slashes, underscores, hyphens and dots"
)

var locationForm = regexp.MustCompile(`^[A-Za-z0-9/_.-]{0,36}$`)

// Event is something that a contact did. It never changes a subscription. Text
// past Manago's limits is cut: Description at 2,048 characters, Products at the
// last whole id within 512, and the rest at 255.
type Event struct {
	// Email or ContactID, Manago's own id, names the contact. Given both, only
	// ContactID is sent. A cart that has Email is superseded only by a cart or
	// purchase that has it too.
	Email, ContactID string
	// Type is required.
	Type EventType
	// Time defaults to now.
	Time time.Time
	// Consent is read as in a tracked event: this vendor needs marketing.
	Consent event.Consent
	// Products are ids from the product feed. An id cannot hold a comma.
	Products []string
	// Value is rounded to two decimals. Manago has no field for a currency.
	Value float64
	// Location is the shop's id in the product feed. The default is
	// [Config.Location].
	Location    string
	Description string
	// ExternalID is the shop's id of the event, such as an order's number.
	ExternalID string
	ShopDomain string
	// Details holds detail1 to detail20 by number.
	Details map[int]string
	// CartID, for an [EventCart] alone, is the [Receipt.EventID] of the cart's
	// first report.
	CartID string
}

// ReportEvent defers e as a call of its own, whose ids go to [Config.OnReceipt].
//
// An [EventCart] is the whole of a contact's cart, which may be empty. With
// [Event.CartID] it updates that event; without, or if Manago refuses the
// update, it adds one. A later cart or purchase of the contact supersedes it
// while it waits.
func (c *Client) ReportEvent(ctx context.Context, e Event, opts ...runner.Option) error {
	return c.ReportEvents(ctx, []Event{e}, slices.Concat(opts, []runner.Option{runner.Alone()})...)
}

// ReportEvents defers events for Manago's batch operation, or none if one is
// invalid. That operation returns no ids and does not say which events it
// refused: they are counted as refused_in_batch, and not sent again. So carts
// and purchases go singly, as with [Client.ReportEvent].
func (c *Client) ReportEvents(ctx context.Context, events []Event, opts ...runner.Option) error {
	if !c.Enabled() {
		return nil
	}
	for i := range events {
		if err := events[i].validate(); err != nil {
			return fmt.Errorf("manago: event %d: %w", i, err)
		}
	}
	for i := range events {
		e := &events[i]
		if !vendorkit.AdmitReport(ctx, c.lane, c.policy, vendorkit.Report{Consent: e.Consent, Purchase: e.Type == EventPurchase}) {
			continue
		}
		if err := c.lane.Defer(ctx, task{Event: e.report()}, e.options(opts)...); err != nil {
			return fmt.Errorf("manago: event %d: %w", i, err)
		}
	}
	return nil
}

func (e *Event) validate() error {
	switch {
	case e.Email == "" && e.ContactID == "":
		return errors.New("field Email or ContactID is required")
	case e.Email != "" && !validEmail(e.Email):
		return errors.New("field Email " + emailRule)
	case !slices.Contains(eventTypes, e.Type):
		return errors.New("field Type must be one of the EventType constants")
	case e.CartID != "" && e.Type != EventCart:
		return errors.New("field CartID needs the Type EventCart")
	case slices.ContainsFunc(e.Products, unlistable):
		return errors.New("field Products must not hold an id that is empty or has a comma")
	case !(math.Abs(e.Value) < maxValue):
		return errors.New("field Value must be a number of at most 19 digits")
	case !locationForm.MatchString(e.Location):
		return errors.New("field Location " + locationRule)
	}
	for n := range e.Details {
		if n < 1 || n > maxDetails {
			return fmt.Errorf("field Details must be numbered from 1 to %d", maxDetails)
		}
	}
	return nil
}

// unlistable reports whether id has no place in a comma-joined list.
func unlistable(id string) bool { return id == "" || strings.Contains(id, ",") }

// options returns the caller's options, followed by those that e's type demands.
func (e *Event) options(caller []runner.Option) []runner.Option {
	// An earlier cart may have known the contact by either name.
	byEmail, byID := key("cart", e.Email), key("cart", e.ContactID)
	switch {
	case e.Type == EventPurchase:
		return append(vendorkit.PurchaseOptions(caller), runner.Alone(), runner.Supersedes(byEmail), runner.Supersedes(byID))
	case e.Type != EventCart:
		return caller
	case e.Email == "":
		return slices.Concat(caller, []runner.Option{runner.Alone(), runner.Key(byID)})
	default:
		return slices.Concat(caller, []runner.Option{runner.Alone(), runner.Key(byEmail), runner.Supersedes(byID)})
	}
}

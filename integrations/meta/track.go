package meta

import (
	"cmp"
	"context"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/runner"
)

var standardNames = map[event.Type]string{
	event.ViewItem:      ViewContent,
	event.Search:        Search,
	event.AddToCart:     AddToCart,
	event.AddToWishlist: AddToWishlist,
	event.BeginCheckout: InitiateCheckout,
	event.Purchase:      Purchase,
	event.SignUp:        CompleteRegistration,
	event.GenerateLead:  Contact,
}

// Track defers Meta's counterpart of e. A type with none, such as a
// page view, does nothing. Skips are those of [Client.ReportEvent].
func (c *Client) Track(ctx context.Context, e *event.Prepared, opts ...runner.Option) error {
	if c.lane == nil || standardNames[e.Type] == "" || !destination.Admit(c.lane, e, destination.Marketing) {
		return nil
	}
	translated := translate(e)
	return c.report(ctx, &translated, e, opts)
}

// translate returns a shop event in Meta's terms, less what [newServerEvent]
// takes from e itself.
func translate(e *event.Prepared) Event {
	v := &e.Visitor
	lists := []string{v.Email, v.Phone, cmp.Or(v.UserID, v.ID)} // one allocation for three
	return Event{
		Name: standardNames[e.Type],
		User: UserData{
			Emails:      lists[0:1:1],
			Phones:      lists[1:2:2],
			ExternalIDs: lists[2:3:3],
			FirstName:   v.FirstName,
			LastName:    v.LastName,
			City:        v.City,
			State:       v.Region,
			Postcode:    v.Postcode,
			Country:     v.Country,
			Gender:      v.Gender,
			Birthday:    v.Birthday,
		},
		Data: customDataOf(e),
	}
}

// customDataOf translates what a shop event is about.
func customDataOf(e *event.Prepared) CustomData {
	items := e.Items
	if e.Type == event.BeginCheckout && len(items) == 0 {
		items = e.Cart
	}
	d := CustomData{OrderID: e.Order.ID}
	if e.Type == event.Search {
		d.SearchString = e.Query
	}

	value := e.Value()
	if e.Type == event.BeginCheckout {
		value = cmp.Or(value, event.Sum(items...))
	}
	// A free order is still a purchase. Elsewhere, zero means no prices given.
	if e.Currency != "" && (value > 0 || e.Type == event.Purchase) {
		d.Value, d.Currency = &value, e.Currency
	}

	if len(items) == 0 {
		return d
	}
	d.ContentType = ContentProduct
	d.ContentIDs, d.Contents = make([]string, len(items)), make([]Content, len(items))
	for i := range items {
		item := &items[i]
		d.ContentIDs[i] = item.SKU
		d.Contents[i] = Content{ID: item.SKU, Quantity: item.Quantity, ItemPrice: item.Price}
		if e.Type == event.Purchase || e.Type == event.BeginCheckout {
			d.NumItems += item.Quantity
		}
	}
	if len(items) == 1 {
		d.ContentName = items[0].Name
	}
	return d
}

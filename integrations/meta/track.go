package meta

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
	"github.com/postlude-dev/postlude/runner"
)

var standardNames = map[event.Type]string{
	event.ViewItem:       ViewContent,
	event.Search:         Search,
	event.AddToCart:      AddToCart,
	event.AddToWishlist:  AddToWishlist,
	event.BeginCheckout:  InitiateCheckout,
	event.Purchase:       Purchase,
	event.SignUp:         CompleteRegistration,
	event.GenerateLead:   Contact,
	event.AddPaymentInfo: "AddPaymentInfo",
	event.PageView:       "PageView",
}

var actionSourceOf = map[event.Source]ActionSource{
	event.SourcePhone: SourcePhoneCall, event.SourceStore: SourcePhysicalStore, event.SourceEmail: SourceEmail, event.SourceSystem: SourceSystemGenerated,
}

// maxNameChars is Meta's limit for the name of a custom event.
const maxNameChars = 50

func nameOf(e *event.Prepared) string {
	if e.Type == event.Custom {
		return vendorkit.Cut(e.Name, maxNameChars)
	}
	return standardNames[e.Type]
}

// Track defers Meta's counterpart of e. A type with none does nothing, and neither
// does a page view unless [event.Policy.Types] lists it. Skips are those of [Client.ReportEvent].
func (c *Client) Track(ctx context.Context, e *event.Prepared, opts ...runner.Option) error {
	unwanted := e.Type == event.PageView && !slices.Contains(c.policy.Types, event.PageView)
	if c.lane == nil || nameOf(e) == "" || unwanted || !destination.Admit(c.lane, e, destination.Marketing) {
		return nil
	}
	translated := translate(e)
	return c.report(ctx, &translated, e, opts)
}

// translate returns a shop event in Meta's terms, less what [newServerEvent]
// takes from e itself.
func translate(e *event.Prepared) Event {
	v := e.VisitorWithHashes()
	lists := []string{v.Email, v.Phone, cmp.Or(v.UserID, v.ID)} // one allocation for three
	return Event{
		Name: nameOf(e), ActionSource: actionSourceOf[e.Source],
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
		Data:       customDataOf(e),
		properties: propertiesOf(e),
	}
}

// customDataOf translates what a shop event is about.
func customDataOf(e *event.Prepared) CustomData {
	items := e.Items
	checkout := e.Type == event.BeginCheckout || e.Type == event.AddPaymentInfo
	if checkout && len(items) == 0 {
		items = e.Cart
	}
	d := CustomData{OrderID: e.Order.ID}
	if e.Type == event.Search {
		d.SearchString = e.Query
	}

	value := e.Value()
	if checkout {
		value = cmp.Or(value, event.Sum(items...))
	}
	// A free order is still a purchase. Elsewhere, zero means no prices given.
	if e.Currency != "" && (value > 0 && !e.UnknownCurrency || e.Type == event.Purchase) {
		d.Value, d.Currency = &value, e.Currency
	}

	if len(items) == 0 {
		return d
	}
	// The ids of one event must all be products, or all groups.
	grouped := !slices.ContainsFunc(items, func(item event.Item) bool { return item.GroupID == "" })
	if d.ContentType = ContentProduct; grouped {
		d.ContentType = ContentProductGroup
	}
	d.ContentIDs, d.Contents = make([]string, len(items)), make([]Content, len(items))
	for i := range items {
		item := &items[i]
		if d.ContentIDs[i] = item.SKU; grouped {
			d.ContentIDs[i] = item.GroupID
		}
		d.Contents[i] = Content{ID: d.ContentIDs[i], Brand: item.Brand, Quantity: item.Quantity, ItemPrice: item.Price}
		if e.Type == event.Purchase || e.Type == event.BeginCheckout {
			d.NumItems += item.Quantity
		}
	}
	if len(items) == 1 {
		d.ContentName = items[0].Name
	}
	return d
}

// propertiesOf returns the event's properties, its coupon and a single item's variant,
// less those whose names Meta uses itself.
func propertiesOf(e *event.Prepared) event.Properties {
	var variant string
	if len(e.Items) == 1 {
		variant = e.Items[0].Variant
	}
	if len(e.Properties) == 0 && e.Order.Coupon == "" && variant == "" {
		return nil
	}
	own := event.Properties{"coupon": event.Text(e.Order.Coupon), "variant": event.Text(variant)}
	maps.DeleteFunc(own, func(_ string, p event.Property) bool { return p.String() == "" })
	maps.Copy(own, e.Properties)
	maps.DeleteFunc(own, func(name string, _ event.Property) bool { return slices.Contains(customDataKeys, name) })
	return own
}

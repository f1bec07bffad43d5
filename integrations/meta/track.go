package meta

import (
	"cmp"
	"context"
	"regexp"
	"slices"
	"strconv"
	"strings"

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
	event.SourceChat: SourceChat, event.SourceOther: SourceOther,
}

// maxNameChars is Meta's limit for the name of a custom event.
const maxNameChars = 50

func nameOf(e *event.Prepared) string {
	switch {
	case isListView(e):
		return ViewContent
	case e.Type == event.Custom:
		return vendorkit.Cut(e.Name, maxNameChars)
	}
	return standardNames[e.Type]
}

// listView matches the names that Segment's e-commerce spec has for the view of a list of products.
var listView = regexp.MustCompile(`(?i)^(product.?list.?viewed|viewed.?product.?(list|category))$`)

func isListView(e *event.Prepared) bool {
	return e.Type == event.Custom && listView.MatchString(e.Name)
}

// Track defers Meta's counterpart of e. A type with none does nothing, and neither
// does a page view unless [event.Policy.Types] lists it. Skips are those of [Client.ReportEvent].
func (c *Client) Track(ctx context.Context, e *event.Prepared, opts ...runner.Option) error {
	unwanted := e.Type == event.PageView && !slices.Contains(c.policy.Types, event.PageView)
	if c.lane == nil || nameOf(e) == "" || unwanted || !destination.Admit(c.lane, e, destination.Marketing) {
		return nil
	}
	translated := translate(e)
	if e.PixelEventID == "" || e.Type != event.Purchase || c.pixels.claim(e.PixelEventID, e.Order.ID) {
		translated.pixelID = e.PixelEventID
	} else {
		destination.NoteChanges(c.lane, e, event.Change{Field: "pixel_event_id", Reason: "unusable"})
	}
	destination.NoteChanges(c.lane, e, translated.takeProperties(e)...)
	if translated.Data.Value == nil && e.Currency == "" && e.Value() > 0 {
		destination.NoteChanges(c.lane, e, event.Change{Field: "currency", Reason: "missing"})
	}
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
		Data: customDataOf(e),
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
	} else if isListView(e) { // The sum of what was only shown is no value.
		value = e.Order.Total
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

// takeProperties adds the shop event's properties, its coupon and a single item's variant.
// It returns what it left out.
func (m *Event) takeProperties(e *event.Prepared) (changes []event.Change) {
	add := func(name string, value event.Property) {
		if m.properties == nil {
			m.properties = event.Properties{}
		}
		m.properties[name] = value
	}
	if e.Order.Coupon != "" {
		add("coupon", event.Text(e.Order.Coupon))
	}
	if len(e.Items) == 1 && e.Items[0].Variant != "" {
		add("variant", event.Text(e.Items[0].Variant))
	}
	for name, value := range e.Properties {
		switch {
		case e.Visitor.IsPersonalProperty(name, value): // Meta takes personal data only as hashes.
			changes = append(changes, event.Change{Field: "properties", Reason: "personal"})
		case !slices.Contains(customDataKeys, name):
			add(name, value)
		case !m.Data.take(name, value):
			changes = append(changes, event.Change{Field: "properties", Reason: "unused"})
		}
	}
	return changes
}

// take uses a property that has the name of one of d's fields, unless the event itself has
// filled that field. It reports whether d then holds the property's value.
func (d *CustomData) take(name string, property event.Property) bool {
	text := property.String()
	fill := func(field *string) bool {
		*field = cmp.Or(*field, text)
		return *field == text
	}
	switch n, err := strconv.ParseFloat(text, 64); name {
	case "content_name":
		return fill(&d.ContentName)
	case "content_category":
		return fill(&d.ContentCategory)
	case "order_id":
		return fill(&d.OrderID)
	case "search_string":
		return fill(&d.SearchString)
	case "status":
		return fill(&d.Status)
	case "content_type": // Only the shop knows what its ids name.
		if text != "" && slices.Contains(contentTypes, ContentType(text)) {
			d.ContentType = ContentType(text)
		}
		return string(d.ContentType) == text
	case "currency":
		return strings.EqualFold(d.Currency, text)
	case "value":
		return d.Value != nil && (err != nil || *d.Value == n)
	}
	return false
}

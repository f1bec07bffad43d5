package event

import (
	"strings"

	"github.com/tidwall/gjson"
)

// UnmarshalJSON replaces e by the event in data, read as PHP and spreadsheets
// write JSON: numbers as strings, ids as numbers, [] for an empty object, null
// or false for an absent value, a time as Unix seconds or milliseconds. A
// purchase with neither order.total nor order.subtotal gets the sum of its items
// plus shipping less discount.
//
// An unknown or repeated field and a value that is ambiguous, such as a time
// with no zone or the amount "1,234", are each a [*FieldError]. Whether the
// event makes sense is for [Policy.Prepare] to say.
func (e *Event) UnmarshalJSON(data []byte) error {
	var hasTotal bool
	*e = Event{}
	root := value{Result: gjson.ParseBytes(data), document: &document{}}
	root.ForEach(func(key, member gjson.Result) bool { // The currency says how to read the amounts before it.
		found := strings.EqualFold(strings.TrimSpace(key.Str), "currency")
		root.wholeUnits = found && hasNoDecimals(strings.TrimSpace(member.Str))
		return !found
	})
	root.fields(func(name string, v value) {
		switch name {
		case "type":
			e.Type = Type(strings.ToLower(v.id()))
		case "name":
			e.Name = v.text()
		case "source":
			e.Source = Source(strings.ToLower(v.id()))
		case "properties":
			e.Properties = readProperties(v)
		case "id":
			e.ID = v.id()
		case "pixel_event_id":
			e.PixelEventID = v.id()
		case "time":
			e.Time = v.time()
		case "page":
			v.fields(e.Page.read)
		case "visitor":
			v.fields(e.Visitor.read)
		case "consent":
			e.Consent = readConsent(v)
		case "currency":
			e.Currency = v.text()
		case "order":
			e.Order, hasTotal = readOrder(v)
		case "items":
			e.Items = readItems(v)
		case "cart":
			e.Cart = readItems(v)
		case "query":
			e.Query = v.text()
		case "rating":
			if rating, ok := v.number(); ok {
				e.Rating = &rating
			}
		default:
			v.unknown()
		}
	})
	if e.Type == Purchase && !hasTotal {
		e.totalFromItems()
	}
	e.decoded, e.free = root.changed, hasTotal && e.Order.Total == 0
	return root.problems.err()
}

func (p *Page) read(name string, v value) {
	switch name {
	case "url":
		p.URL = v.text()
	case "title":
		p.Title = v.text()
	case "referrer":
		p.Referrer = v.text()
	default:
		v.unknown()
	}
}

func (v *Visitor) read(name string, field value) {
	switch name {
	case "id":
		v.ID = field.id()
	case "user_id":
		v.UserID = field.id()
	case "email":
		v.Email = field.text()
	case "phone":
		v.Phone = field.digits()
	case "first_name":
		v.FirstName = field.text()
	case "last_name":
		v.LastName = field.text()
	case "city":
		v.City = field.text()
	case "region":
		v.Region = field.text()
	case "postcode":
		v.Postcode = field.digits()
	case "country":
		v.Country = field.text()
	case "gender":
		v.Gender = field.text()
	case "birthday":
		v.Birthday = field.digits()
	case "ip":
		v.IP = field.text()
	case "user_agent":
		v.UserAgent = field.text()
	case "language":
		v.Language = field.text()
	case "cookies":
		if v.Cookies = readCookies(field); field.isObject() && len(field.Map()) > len(v.Cookies) {
			v.otherCookies = field.Raw
		}
	default:
		field.unknown()
	}
}

// readCookies looks only at the vendors' cookies, so that a shop can pass on all
// that the browser sent, whatever that holds.
func readCookies(v value) map[string]string {
	if !v.isObject() {
		return nil
	}
	var cookies map[string]string
	v.ForEach(func(name, cookie gjson.Result) bool {
		if vendorCookie(name.Str) != "" && cookie.Type == gjson.String {
			if cookies == nil {
				cookies = make(map[string]string)
			}
			cookies[name.Str] = cookie.Str
		}
		return len(cookies) < maxCookies
	})
	return cookies
}

func readConsent(consent value) (c Consent) {
	if consent.Type == gjson.False {
		// Read as absent, like false elsewhere, it would count as given.
		consent.fail(`must be an object such as {"analytics":false,"marketing":false}`)
	}
	consent.fields(func(name string, v value) {
		switch name {
		case "analytics":
			c.Analytics = v.choice()
		case "marketing":
			c.Marketing = v.choice()
		case "limited_data_use":
			limited := v.choice()
			c.LimitedDataUse = limited != nil && *limited
		case "opt_out":
			out := v.choice()
			c.OptOut = out != nil && *out
		default:
			v.unknown()
		}
	})
	return c
}

func readOrder(order value) (o Order, hasTotal bool) {
	var hasSubtotal bool
	order.fields(func(name string, v value) {
		switch name {
		case "id":
			o.ID = v.id()
		case "total":
			o.Total, hasTotal = v.amount()
		case "subtotal":
			o.Subtotal, hasSubtotal = v.amount()
		case "tax":
			o.Tax, _ = v.amount()
		case "shipping":
			o.Shipping, _ = v.amount()
		case "discount":
			o.Discount, _ = v.amount()
		case "coupon":
			o.Coupon = v.text()
		default:
			v.unknown()
		}
	})
	switch {
	case hasSubtotal && !hasTotal:
		o.totalFromSubtotal()
	case o.Subtotal != 0 && o.Total == 0: // Go writes an absent total as 0, but the order may also be free.
		o.totalFromSubtotal()
		order.changed.add("order.total", changeDoubtful)
	}
	return o, hasTotal || hasSubtotal
}

func readItems(list value) []Item {
	if list.absent() {
		return nil
	}
	items := []Item{}
	list.each(maxItems, func(v value) {
		var item Item
		var quantity float64
		v.fields(func(name string, v value) {
			if name == "quantity" {
				quantity = v.quantity()
			} else {
				item.read(name, v)
			}
		})
		// Vendors count pieces, so 1.5 kg become one piece at the price of all.
		if item.Quantity = int(quantity); float64(item.Quantity) != quantity {
			item.Price, item.Quantity = Round(item.Price*quantity), 1
		}
		items = append(items, item)
	})
	return items
}

func (item *Item) read(name string, v value) {
	switch name {
	case "sku":
		item.SKU = v.id()
	case "name":
		item.Name = v.text()
	case "group_id":
		item.GroupID = v.id()
	case "brand":
		item.Brand = v.text()
	case "variant":
		item.Variant = v.text()
	case "categories":
		item.Categories = readCategories(v)
	case "price":
		item.Price, _ = v.amount()
	case "ad_id":
		item.AdID = v.id()
	case "recommendation_id":
		item.RecommendationID = v.id()
	default:
		v.unknown()
	}
}

func readCategories(list value) []string {
	var categories []string
	add := func(v value) {
		if category := v.text(); category != "" {
			categories = append(categories, category)
		}
	}
	if list.Type == gjson.JSON {
		list.each(maxCategories, add)
	} else {
		add(list)
	}
	return categories
}

func readProperties(v value) Properties {
	if !v.isObject() {
		return nil
	}
	properties := Properties{}
	v.ForEach(func(key, member gjson.Result) bool {
		switch member.Type {
		case gjson.String:
			properties[key.Str] = Text(member.Str)
		case gjson.Number:
			properties[key.Str] = Number(member.Num)
		case gjson.True, gjson.False:
			properties[key.Str] = Bool(member.Bool())
		case gjson.JSON: // A vendor takes no list or object.
			v.change(changeUnusable)
		default:
		}
		return true
	})
	return properties
}

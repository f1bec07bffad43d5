package segment

import (
	"cmp"
	"errors"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/postlude-dev/postlude/event"
)

// types maps the names in Segment's specifications, in lower case, to types of event.
var types = map[string]event.Type{
	"products searched": event.Search, "product viewed": event.ViewItem, "product added": event.AddToCart,
	"product removed": event.RemoveFromCart, "product added to wishlist": event.AddToWishlist, "product reviewed": event.RateItem,
	"checkout started": event.BeginCheckout, "payment info entered": event.AddPaymentInfo,
	"order completed": event.Purchase, "completed order": event.Purchase, "order refunded": event.Refund,
	"signed up": event.SignUp, "signed in": event.Login,
}

// object is a JSON object under construction. Its values are JSON, and an empty one is left out.
type object map[string]string

func (o object) encode() string {
	var members []string
	for name, value := range o {
		if value != "" {
			members = append(members, `"`+name+`":`+value)
		}
	}
	return "{" + strings.Join(members, ",") + "}"
}

// scalar returns the JSON of a value, unless it is a list or an object.
func scalar(found gjson.Result) string {
	if found.Type == gjson.JSON || found.Type == gjson.True {
		return ""
	}
	return found.Raw
}

// Event translates a message. It builds the event's own JSON, so that values are read
// by the same rules on every route. assumed lists the changes that it made itself.
func (c Config) Event(m Message) (e event.Event, assumed []event.Change, _ error) {
	properties, name := m.own.Get("properties"), strings.TrimSpace(m.own.Get("event").String())
	kind := event.PageView
	switch m.Type {
	case "page":
	case "track":
		kind = cmp.Or(types[strings.ToLower(name)], event.Custom)
	case "identify", "screen", "group", "alias":
		return e, nil, ErrIgnored
	default:
		return e, nil, errors.New("type must be track, page, identify, screen, group or alias")
	}
	of := func(paths ...string) string { return scalar(first(properties, paths...)) }
	o := object{
		"type": strconv.Quote(string(kind)), "time": scalar(first(m.own, "timestamp", "originalTimestamp")),
		"page": m.page(), "visitor": m.visitor(),
	}
	if kind != event.Purchase { // The order's own id also merges an order that is tracked twice.
		o["id"] = scalar(m.own.Get("messageId"))
	}
	switch kind {
	case event.Custom:
		if o["name"] = scalar(m.own.Get("event")); properties.IsObject() {
			o["properties"] = properties.Raw
		}
	case event.Search:
		o["query"] = of("query.query", "query.text", "query.term", "query")
	case event.ViewItem, event.AddToCart, event.RemoveFromCart, event.AddToWishlist, event.RateItem:
		if o["rating"] = of("rating"); first(properties, productIDs...).Exists() {
			o["items"] = "[" + item(properties) + "]"
		}
	case event.BeginCheckout, event.AddPaymentInfo, event.Purchase, event.Refund:
		o["order"] = object{
			"id": of("order_id", "orderId"), "total": of("total", "revenue", "value"), "tax": of("tax"), "shipping": of("shipping"),
			"discount": of("discount"), "coupon": of("coupon"),
		}.encode()
		var lines []string
		for _, product := range properties.Get("products").ForEach {
			lines = append(lines, item(product))
		}
		o["items"] = "[" + strings.Join(lines, ",") + "]"
	default:
	}
	if o["items"] != "" {
		o["currency"] = cmp.Or(of("currency"), strconv.Quote(cmp.Or(c.Currency, "USD")))
	}
	if err := e.UnmarshalJSON([]byte(o.encode())); err != nil {
		return e, nil, err
	}

	if of("total") == "" && of("revenue") != "" { // Segment's revenue leaves out what our total includes.
		e.Order.Total = event.Round(e.Order.Total + e.Order.Tax + e.Order.Shipping)
	}
	if of("currency") == "" && e.Value() > 0 {
		assumed = append(assumed, event.Change{Field: "currency", Reason: "assumed"})
	}
	delete(e.Properties, "fbp")
	delete(e.Properties, "fbc")
	e.Consent = c.consent(m)
	return e, assumed, nil
}

// productIDs are the names of a product's id, best first. Segment's Go client misspells "sku".
var productIDs = []string{"product_id", "productId", "id", "sku", "sky"}

func item(product gjson.Result) string {
	of := func(paths ...string) string { return scalar(first(product, paths...)) }
	quantity := of("quantity")
	if quantity == "0" { // what a client with typed fields writes for none
		quantity = ""
	}
	return object{
		"sku": of(productIDs...), "name": of("name"), "brand": of("brand"), "variant": of("variant"),
		"categories": of("category"), "price": of("price"), "quantity": quantity,
	}.encode()
}

func (m Message) page() string {
	of := func(name string) string {
		if m.Type == "page" {
			return scalar(m.get("properties."+name, "context.page."+name))
		}
		return scalar(m.get("context.page." + name))
	}
	page := object{"url": of("url"), "title": of("title"), "referrer": of("referrer")}
	if m.Type == "page" {
		page["title"] = cmp.Or(page["title"], scalar(m.own.Get("name")))
	}
	return page.encode()
}

func (m Message) visitor() string {
	of := func(paths ...string) string { return scalar(m.get(paths...)) }
	trait := func(names ...string) string {
		for i, name := range names {
			names[i] = "context.traits." + name
		}
		return of(names...)
	}
	return object{
		"id": of("anonymousId"), "user_id": of("userId"), "ip": of("context.ip"), "user_agent": of("context.userAgent"), "language": of("context.locale"),
		"email": trait("email"), "phone": trait("phone"), "gender": trait("gender"), "birthday": trait("birthday"),
		"first_name": trait("firstName", "first_name"), "last_name": trait("lastName", "last_name"),
		"city": trait("address.city"), "region": trait("address.state"), "country": trait("address.country"),
		"postcode": trait("address.postalCode", "address.postal_code"),
		"cookies":  object{"_fbp": of("properties.fbp", "context.fbp"), "_fbc": of("properties.fbc", "context.fbc")}.encode(),
	}.encode()
}

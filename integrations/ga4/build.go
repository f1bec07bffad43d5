package ga4

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"math"
	"strings"

	"github.com/postlude-dev/postlude/event"
)

// builder makes the hit of one event, and collects what it changes.
type builder struct {
	*event.Prepared
	changes []event.Change
}

func (b *builder) change(field, reason string) {
	b.changes = append(b.changes, event.Change{Field: field, Reason: reason})
}

// hit returns the event's hit, or the reason to skip it.
func (b *builder) hit(sessionCookie string) (h hit, skip string) {
	name := string(b.Type)
	if b.Type == event.Custom {
		name = b.redact("name", b.Name)
	}
	kind := counterpartOf(name)
	value := b.value(kind)
	isOrder, hasCurrency := b.Type == event.Purchase || b.Type == event.Refund, b.Currency != "" && !b.UnknownCurrency
	switch {
	case kind.name == "":
		return h, "unusable_name"
	case b.Type == event.Search && strings.TrimSpace(b.Query) == "":
		return h, "no_query"
	case isOrder && value != nil && !hasCurrency:
		return h, "unknown_currency"
	}

	p := params{
		Engagement: 1, Location: cut(b.redact("page.url", b.Page.URL), maxURLChars), Referrer: b.text("page.referrer", b.Page.Referrer),
		Title: b.text("page.title", b.Page.Title), Coupon: b.text("order.coupon", b.Order.Coupon), Discount: b.Order.Discount,
		SearchTerm: b.text("query", b.Query), Rating: b.Rating, Items: b.items(),
	}
	if isOrder {
		p.Transaction, p.Tax, p.Shipping = b.id("order.id", b.Order.ID), b.Order.Tax, b.Order.Shipping
	}
	if hasCurrency {
		p.Currency, p.Value = b.Currency, value
	} else if value != nil && b.Currency == "" {
		b.change("currency", "missing")
	}
	h.ClientID, p.SessionID = b.ids(sessionCookie)
	if id := b.Visitor.UserID; b.redact("visitor.user_id", id) == id {
		h.UserID = id
	} else {
		h.User = derivedID(id)
	}
	if b.Visitor.ID != "" && b.Visitor.Cookies["_ga"] != "" { // Otherwise the client id is derived from it.
		h.Visitor = derivedID(b.Visitor.ID)
	}
	if h.UserAgent = b.redact("visitor.user_agent", b.Visitor.UserAgent); !b.PrivateIP {
		h.IP = b.Visitor.IP
	}
	h.Consent, h.Properties = b.consent(), b.properties(kind, &p)
	h.Events[0].Name, h.Events[0].Micros, h.Events[0].Params = kind.name, b.Time.UnixMicro(), p
	return h, ""
}

// consent says only what the shopper or the policy decided.
func (b *builder) consent() (c consent) {
	switch {
	case !b.Marketing:
		c = consent{"DENIED", "DENIED"}
	case b.Consent.Marketing != nil:
		c = consent{"GRANTED", "GRANTED"}
	}
	if b.Consent.OptOut {
		c.Personalization = "DENIED"
	}
	return c
}

// value returns the worth of the goods, which in GA4 leaves out shipping and tax. It
// returns nil if the event does not tell it.
func (b *builder) value(kind counterpart) *float64 {
	o, sum := &b.Order, event.Sum(b.lines()...)
	switch {
	case o.Subtotal > 0:
		return new(min(o.Subtotal, o.Total)) // Some shops state it before the discount.
	case o.Total > 0 || b.Type == event.Purchase:
		return new(max(event.Round(o.Total-o.Tax-o.Shipping), 0))
	case sum > 0 && kind.shown:
	case sum > 0:
		return new(max(event.Round(sum-o.Discount), 0))
	case b.Value() > 0:
		return new(b.Value())
	}
	return nil
}

// lines returns the products that the event is about.
func (b *builder) lines() []event.Item {
	if len(b.Items) == 0 && (b.Type == event.BeginCheckout || b.Type == event.AddPaymentInfo) {
		return b.Cart
	}
	return b.Items
}

// items returns as many lines as Google takes. As it asks, each price is less its share
// of the order's discount.
func (b *builder) items() (items []item) {
	lines, size := b.lines(), 0
	var rate float64
	if sum := event.Sum(lines...); sum > 0 {
		rate = min(b.Order.Discount/sum, 1)
	}
	for _, line := range lines[:min(len(lines), maxItems)] {
		var c [5]string
		for i := range min(len(c), len(line.Categories)) {
			c[i] = b.text("items.categories", line.Categories[i])
		}
		discount := event.Round(line.Price * rate)
		it := item{
			b.id("items.sku", line.SKU), b.text("items.name", line.Name), b.text("items.brand", line.Brand), b.text("items.variant", line.Variant),
			c[0], c[1], c[2], c[3], c[4], event.Round(line.Price - discount), discount, line.Quantity,
		}
		if len(lines) > surelyFittingItems {
			encoded, err := json.Marshal(it)
			if size += len(encoded); err != nil || size > maxItemsBytes {
				break
			}
		}
		items = append(items, it)
	}
	return items
}

// properties returns those that Google allows and has room for beside p, by its names.
func (b *builder) properties(kind counterpart, p *params) event.Properties {
	if len(b.Properties) == 0 {
		return nil
	}
	allowed := make(event.Properties, len(b.Properties))
	for name, value := range b.Properties {
		if b.Visitor.IsPersonalProperty(name, value) {
			b.change("properties", "personal")
			continue
		}
		if google, renamed := kind.params[name]; renamed && b.Properties[google] == (event.Property{}) {
			name = google
		}
		allowed[name] = value
	}
	if msec, _ := allowed["engagement_time_msec"].Float(); 1 < msec && msec <= math.MaxInt32 {
		p.Engagement = int(msec)
	}
	kept, all := p.fit(allowed)
	if !all {
		b.change("properties", "unused")
	}
	return kept
}

// redact removes the e-mail addresses and phone numbers that Google's terms forbid.
func (b *builder) redact(field, s string) string {
	safe := b.Visitor.RedactText(s)
	if safe != s {
		b.change(field, "personal")
	}
	return safe
}

func (b *builder) text(field, s string) string { return cut(b.redact(field, s), maxValueChars) }

// id is text for a value that must stay distinct from others: Google keeps one purchase for each id.
func (b *builder) id(field, s string) string {
	if b.redact(field, s) != s {
		return fmt.Sprintf("%.16x", sha256.Sum256([]byte(s)))
	}
	return cut(s, maxValueChars)
}

package event

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
)

const (
	maxItems      = 1000 // lines in Items, and in Cart
	maxCategories = 32
	maxIDBytes    = 256
	maxAmount     = 1e12
	maxQuantity   = 1_000_000
	maxProblems   = 20 // reported for one event
)

// FieldError says what is wrong with one field of an event. It never holds the
// field's value, so it is safe to log. Several are joined with [errors.Join].
type FieldError struct {
	// Field is the path in the event's JSON, such as "items[2].price". It is
	// empty if the problem is with the event as a whole.
	Field string
	// Problem is the cause, such as "is required for a purchase".
	Problem string
}

// Error returns the field and its problem.
func (e *FieldError) Error() string {
	if e.Field == "" {
		return "event: " + e.Problem
	}
	return "event: " + e.Field + " " + e.Problem
}

// problems collects FieldErrors, up to maxProblems.
type problems []error

// add records the field's problem, unless that is empty.
func (p *problems) add(field, problem string) {
	if problem != "" && len(*p) < maxProblems {
		*p = append(*p, &FieldError{Field: field, Problem: problem})
	}
}

func (p *problems) err() error { return errors.Join(*p...) }

var (
	unknownType   = fmt.Sprintf("must be one of %s", types)
	unknownSource = fmt.Sprintf("must be one of %s", sources)
	idTooLong     = fmt.Sprintf("is longer than %d bytes", maxIDBytes)
	badQuantity   = fmt.Sprintf("must be a whole number from 1 to %d", maxQuantity)
)

// validate reports what makes e wrong in itself, whichever vendor gets it.
func (e *Event) validate() error {
	var p problems
	switch {
	case e.Type == "":
		p.add("type", "is required")
	case !slices.Contains(types, e.Type):
		p.add("type", unknownType)
	}
	if e.Type == Custom && e.Name == "" {
		p.add("name", "is required for a custom event")
	}
	p.add("name", idProblem(e.Name))
	if !slices.Contains(sources, e.Source) {
		p.add("source", unknownSource)
	}
	if (e.Type == Purchase || e.Type == Refund) && e.Order.ID == "" {
		p.add("order.id", "is required for a "+string(e.Type))
	}
	switch {
	case e.Currency == "" && e.Type == Purchase:
		p.add("currency", "is required for a purchase")
	case e.Currency != "" && !isCode(e.Currency, 3):
		p.add("currency", "must be a three-letter ISO 4217 code such as EUR")
	}
	if !e.Time.IsZero() && e.Time.Unix() <= 0 {
		p.add("time", "must be after 1970")
	}
	p.add("id", idProblem(e.ID))
	p.add("pixel_event_id", idProblem(e.PixelEventID))
	p.add("order.id", idProblem(e.Order.ID))
	p.add("order.total", amountProblem(e.Order.Total))
	p.add("order.subtotal", amountProblem(e.Order.Subtotal))
	p.add("order.tax", amountProblem(e.Order.Tax))
	p.add("order.shipping", amountProblem(e.Order.Shipping))
	p.add("order.discount", amountProblem(e.Order.Discount))
	if r := e.Rating; r != nil && (math.IsNaN(*r) || *r < 0 || *r > 5) {
		p.add("rating", "must be from 0 to 5")
	}
	p.checkItems("items", e.Items)
	p.checkItems("cart", e.Cart)
	return p.err()
}

func (p *problems) checkItems(list string, items []Item) {
	if len(items) > maxItems {
		p.add(list, tooMany(maxItems))
		return
	}
	for i := range items {
		item := &items[i]
		add := func(field, problem string) {
			if problem != "" {
				p.add(fmt.Sprintf("%s[%d].%s", list, i, field), problem)
			}
		}
		if strings.TrimSpace(item.SKU) == "" {
			add("sku", "is required")
		}
		add("sku", idProblem(item.SKU))
		add("price", amountProblem(item.Price))
		if item.Quantity < 0 || item.Quantity > maxQuantity {
			add("quantity", badQuantity)
		}
		if len(item.Categories) > maxCategories {
			add("categories", tooMany(maxCategories))
		}
	}
}

func tooMany(limit int) string { return fmt.Sprintf("has more than %d entries", limit) }

func idProblem(id string) string {
	if len(id) > maxIDBytes {
		return idTooLong
	}
	return ""
}

func amountProblem(amount float64) string {
	switch {
	case math.IsNaN(amount) || math.IsInf(amount, 0):
		return "must be a finite number"
	case amount > maxAmount:
		return "must be at most 1000000000000"
	case Round(amount) < 0:
		return "must not be negative"
	}
	return ""
}

// isCode reports whether s is n capital letters.
func isCode(s string, n int) bool {
	return len(s) == n && !strings.ContainsFunc(s, func(r rune) bool { return r < 'A' || r > 'Z' })
}

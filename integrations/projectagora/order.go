package projectagora

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
	"github.com/postlude-dev/postlude/runner"
)

// Order is a completed purchase. Report every order, with or without ads.
type Order struct {
	// ID is the shop's id of the order. It is required.
	ID string
	// SessionID is the one that the shopper's ads were requested with. It is
	// required.
	SessionID string
	// Time defaults to now.
	Time time.Time
	// Consent is read as in a tracked event: this vendor needs marketing.
	Consent event.Consent
	// Items must not be empty.
	Items []OrderItem
}

// OrderItem is a line of an [Order]. Money is in major units.
type OrderItem struct {
	// SKU is the shop's code, without the catalog's prefix. It is required.
	SKU string
	// Quantity defaults to 1.
	Quantity int
	// Price is the regular price of one.
	Price float64
	// Discount is the reduction on the whole line.
	Discount float64
	// AdID is the ad that led to the product. A banner is credited once: of the
	// lines that share an id, only the first is sent with it.
	AdID string
}

// ReportOrder defers o, with high priority. Nothing supersedes it. By default a
// call that gets no answer is repeated, and the vendor may count the order twice.
func (c *Client) ReportOrder(ctx context.Context, o Order, opts ...runner.Option) error {
	if !c.Enabled() {
		return nil
	}
	if err := o.validate(); err != nil {
		return fmt.Errorf("projectagora: order: %w", err)
	}
	if !vendorkit.AdmitReport(ctx, c.lane, c.policy, vendorkit.Report{Consent: o.Consent, Purchase: true}) {
		return nil
	}
	return c.lane.Defer(ctx, task{Order: o.stored()}, vendorkit.PurchaseOptions(opts)...)
}

func (o *Order) validate() error {
	switch {
	case o.ID == "":
		return errors.New("field ID is required")
	case o.SessionID == "":
		return errors.New("field SessionID is required")
	case len(o.Items) == 0:
		return errors.New("field Items must not be empty")
	}
	for i, item := range o.Items {
		switch {
		case item.SKU == "":
			return fmt.Errorf("field Items[%d].SKU is required", i)
		case item.Quantity < 0:
			return fmt.Errorf("field Items[%d].Quantity must not be negative", i)
		case !vendorkit.IsAmount(item.Price) || math.IsInf(item.regular(), 0):
			return fmt.Errorf("field Items[%d].Price must be a number from 0", i)
		case !vendorkit.IsAmount(item.Discount) || event.Round(item.Discount) > item.regular():
			return fmt.Errorf("field Items[%d].Discount must be from 0 to the price of the line", i)
		}
	}
	return nil
}

// regular returns the price of the line before its discount.
func (item OrderItem) regular() float64 {
	return event.Sum(event.Item{Price: item.Price, Quantity: item.Quantity})
}

// order is an order on the wire. As stored it has no TeamID, and a bare SKU for
// each GTIN.
type order struct {
	ID        string      `json:"id"`
	TeamID    string      `json:"teamId,omitzero"`
	Date      string      `json:"orderDate"`
	SessionID string      `json:"sessionId"`
	Items     []orderItem `json:"orderItems"`
}

type orderItem struct {
	GTIN     string `json:"gtin"`
	Quantity int    `json:"quantity"`
	Price    string `json:"regularUnitPrice"`
	Total    string `json:"totalOrderItemPriceAfterDiscounts"`
	AdID     string `json:"adId,omitzero"`
}

func (o *Order) stored() *order {
	out := &order{ID: o.ID, SessionID: o.SessionID, Date: cmp.Or(o.Time, time.Now()).UTC().Format(time.RFC3339)}
	credited := make(map[string]bool)
	for _, item := range o.Items {
		line := orderItem{
			GTIN: item.SKU, Quantity: max(item.Quantity, 1),
			Price: price(item.Price), Total: price(item.regular() - item.Discount),
		}
		if !credited[item.AdID] {
			line.AdID, credited[item.AdID] = item.AdID, true
		}
		out.Items = append(out.Items, line)
	}
	return out
}

func (o order) forAccount(teamID string, prefix gtinPrefix) order {
	o.TeamID, o.Items = teamID, slices.Clone(o.Items)
	for i := range o.Items {
		o.Items[i].GTIN = prefix.gtin(o.Items[i].GTIN)
	}
	return o
}

// price returns amount with two decimals, or more if it has them.
func price(amount float64) string {
	amount = event.Round(amount)
	cents, exact := strconv.FormatFloat(amount, 'f', 2, 64), strconv.FormatFloat(amount, 'f', -1, 64)
	if len(exact) > len(cents) {
		return exact
	}
	return cents
}

package matomo

import (
	"cmp"
	"context"
	"fmt"
	"strconv"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
	"github.com/postlude-dev/postlude/runner"
)

// What an event lacks for Matomo, as reasons for a skip.
const (
	skipNoPage  = "no_page"
	skipNoQuery = "no_query"
)

// The categories of the Matomo events that Track makes.
const (
	categoryEcommerce = "ecommerce"
	categoryCustom    = "custom"
	categoryAccount   = "account"
)

// maxDimension is the highest number that a property named "dimension1" and so on may have.
const maxDimension = 999

// Track defers Matomo's entry for e. Beside the skips of every report,
// it skips a page view with neither URL nor title, a view_item without items and
// a search without a query.
func (c *Client) Track(ctx context.Context, e *event.Prepared, opts ...runner.Option) error {
	if c.lane == nil || !destination.Admit(c.lane, e, destination.Analytics) {
		return nil
	}
	a, lacks := actionOf(e)
	if lacks != "" {
		destination.Skip(c.lane, e, lacks)
		return nil
	}
	visit := Visit{Dimensions: vendorkit.Numbered(e.Properties, "dimension", maxDimension)}
	built, err := newEntry(e, &visit, a)
	if err != nil {
		return fmt.Errorf("matomo: %w", err)
	}
	c.countCookies(e)
	vendorkit.NoteUnread(c.lane, e, len(visit.Dimensions)+propertiesIn(a, e))
	if c.currency != "" && e.Currency != "" && e.Currency != c.currency && (built.isCart() || built.isOrder()) {
		c.lane.Note("other_currency", 1)
	}
	if built.isCart() && e.Dedupe > 0 && (e.OwnID || e.OwnTime) {
		// A cart that is repeated after its order would count as abandoned.
		key := built.Visitor + built.Query + strconv.FormatInt(built.Time, 10)
		if e.OwnID {
			key = built.Visitor + built.Query + e.ID
		}
		opts = append([]runner.Option{runner.Unique(key, e.Dedupe)}, opts...)
	}
	return c.lane.Defer(ctx, built, destination.Options(e, opts)...)
}

func (c *Client) countCookies(e *event.Prepared) {
	if hasUnusableID(e.Visitor.Cookies) {
		destination.NoteChanges(c.lane, e, vendorkit.UnusableCookie("_pk_id"))
	}
}

// propertiesIn returns how many of e's properties have become part of its action.
func propertiesIn(a action, e *event.Prepared) (n int) {
	shop, _ := a.(Event)
	if _, has := e.Properties["label"]; has && e.Type == event.Custom {
		n++
	}
	if _, has := e.Properties["value"]; has && shop.Value != nil {
		n++
	}
	return n
}

// actionOf returns what e is in Matomo's terms, or the reason why it is nothing.
func actionOf(e *event.Prepared) (a action, lacks string) {
	switch {
	case e.Type == event.PageView && !hasPage(e.Page):
		return nil, skipNoPage
	case e.Type == event.PageView:
		return pageView{}, ""
	case e.Type == event.ViewItem && len(e.Items) == 0:
		return nil, vendorkit.SkipNoItems
	case e.Type == event.ViewItem:
		item := e.Items[0]
		return ProductView{SKU: item.SKU, Name: item.Name, Categories: item.Categories, Price: item.Price}, ""
	case e.Type == event.Search && !isKeyword(e.Query):
		return nil, skipNoQuery
	case e.Type == event.Search:
		return Search{Keyword: e.Query}, ""
	case (e.Type == event.AddToCart || e.Type == event.RemoveFromCart) && e.Cart != nil:
		return Cart{}, ""
	case e.Type == event.Purchase:
		return Order{}, ""
	}

	shop := Event{Category: categoryEcommerce, Action: string(e.Type)}
	switch {
	case e.Type == event.SignUp, e.Type == event.Login, e.Type == event.GenerateLead:
		shop.Category = categoryAccount
	case e.Type == event.Refund:
		shop.Name = e.Order.ID
	case len(e.Items) == 1:
		shop.Name = e.Items[0].SKU
	}
	if e.Type == event.Custom {
		shop.Category, shop.Action, shop.Name = categoryCustom, e.Name, cmp.Or(e.Properties["label"].String(), shop.Name)
	}
	if e.Type == event.RateItem {
		shop.Value = e.Rating
	} else if value := e.Value(); value > 0 {
		shop.Value = &value
	} else if value, ok := e.Properties["value"].Float(); ok && isNumber(value) {
		shop.Value = &value
	}
	return shop, ""
}

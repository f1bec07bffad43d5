package manago

import (
	"cmp"
	"context"
	"errors"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/integrations"
	"github.com/postlude-dev/postlude/integrations/internal/lookup"
	"github.com/postlude-dev/postlude/integrations/internal/vendorkit"
)

// ContactMatch says whether Manago knows an e-mail address.
type ContactMatch struct {
	Found bool
	// ID is Manago's id of the contact, if Found.
	ID string
}

// HasContact looks up the contact with that address. Its answer is never stale.
// Check Err and Skipped before taking an empty one for a no.
func (c *Client) HasContact(ctx context.Context, email string) integrations.Answer[ContactMatch] {
	return lookup.Ask(ctx, c.lookups, lookup.Question[ContactMatch]{
		Request: func() (destination.Request, error) {
			if !validEmail(email) {
				return destination.Request{}, errors.New("email " + emailRule)
			}
			return c.api.hasContact(email), nil
		},
		Read: func(resp *destination.Response) (ContactMatch, error) {
			if err := verdict(resp, true); err != nil {
				return ContactMatch{}, err
			}
			reply, err := destination.Decode[struct {
				Found bool   `json:"result"`
				ID    string `json:"contactId"`
			}](resp)
			return ContactMatch(reply), err
		},
	})
}

func (a *api) hasContact(email string) destination.Request {
	return a.request("/contact/hasContact", encode(map[string]string{"email": email}))
}

// LastViewed returns the ids of the products last viewed in a browser.
// browserID is the value of the smuuid cookie; if empty, it is read from the
// request. With neither, the lookup is skipped as "no_contact".
//
// Like the other recommendations, it waits for at most [Config.LookupTimeout],
// and falls back on its last good answer.
func (c *Client) LastViewed(ctx context.Context, browserID string) integrations.Answer[[]string] {
	browserID = cmp.Or(browserID, c.cookie(ctx, cookieBrowser))
	return c.recommend(ctx, "lastViewed", "contactUuid", browserID, errNoContact)
}

// PurchasedByContact returns the ids of products that a contact bought.
// contactID is Manago's; if empty, it is read from the request's smclient
// cookie. With neither, the lookup is skipped as "no_contact".
func (c *Client) PurchasedByContact(ctx context.Context, contactID string) integrations.Answer[[]string] {
	contactID = cmp.Or(contactID, uuid(c.cookie(ctx, cookieContact)))
	return c.recommend(ctx, "purchasedByContact", "smClient", contactID, errNoContact)
}

// PurchasedTogether returns the ids of products often bought with productID.
// If that is empty, the lookup is skipped as "no_items".
func (c *Client) PurchasedTogether(ctx context.Context, productID string) integrations.Answer[[]string] {
	return c.recommend(ctx, "purchasedTogether", "productId", productID, errNoProduct)
}

// MostPurchased returns the ids of the shop's best sellers.
func (c *Client) MostPurchased(ctx context.Context) integrations.Answer[[]string] {
	return c.recommend(ctx, "mostPurchased", "", "", nil)
}

var (
	errNoContact = lookup.Skip("no_contact")
	errNoProduct = lookup.Skip(vendorkit.SkipNoItems)
)

func (c *Client) cookie(ctx context.Context, name string) string {
	_, visitor := vendorkit.Visit(ctx, c.policy)
	return visitor.Cookies[name]
}

// recommend asks for one kind of recommendation. field, unless empty, names its
// subject, and ifEmpty is the outcome of an empty subject.
func (c *Client) recommend(ctx context.Context, kind, field, subject string, ifEmpty error) integrations.Answer[[]string] {
	return lookup.Ask(ctx, c.lookups, lookup.Question[[]string]{
		Cached: true, Subject: subject,
		Request: func() (destination.Request, error) {
			fields := map[string]string{"shopName": c.shopName}
			switch {
			case c.shopName == "":
				return destination.Request{}, errors.New("recommendations need Config.ShopName or Config.Location")
			case field != "" && subject == "":
				return destination.Request{}, ifEmpty
			case field != "":
				fields[field] = subject
			}
			return c.api.request("/recommendation/"+kind, encode(fields)), nil
		},
		Read: func(resp *destination.Response) ([]string, error) {
			if err := verdict(resp, false); err != nil {
				return nil, err
			}
			reply, err := destination.Decode[struct {
				IDs []lookup.ID `json:"productIds"`
			}](resp)
			return lookup.Strings(reply.IDs), err
		},
	})
}

package projectagora

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/postlude-dev/postlude/destination"
	"github.com/postlude-dev/postlude/integrations"
	"github.com/postlude-dev/postlude/integrations/internal/lookup"
)

// Placement is the place on a page that ads are for. An account may have more
// than the constants.
type Placement string

// The standard placements.
const (
	SponsoredProducts    Placement = "sponsoredproducts"
	DiscoveryProducts    Placement = "discoveryproducts"
	BannerHome           Placement = "banner-home"
	BannerCategorySearch Placement = "banner-categorysearch"
)

// AdRequest asks for the ads of one placement.
type AdRequest struct {
	// Placement is required, unless PageType is set.
	Placement Placement
	// PageType, such as "Home", is for accounts on the older form of the API.
	// Those name the placement in a filter: "placement:SponsoredProducts".
	PageType string
	// MaxAds is the most ads wanted; for Banner X, in each slot. It is required.
	MaxAds int

	// SessionID must be the one on the shopper's later order (Visitor.ID, for a
	// tracked purchase), or the sale is credited to no ad. The vendor can read it,
	// so give a hash of an id that signs the shopper in.
	SessionID string
	// CustomerID is the shop's id of a signed-in customer.
	CustomerID string

	// SearchTerm is what the shopper searched for.
	SearchTerm string
	// Filters narrow the products. A category is its whole path:
	// {{"taxonomy:Care>Face>Serums"}}.
	Filters [][]string
	// MemoryToken, from the previous page's [Ads], leaves out the product ads
	// shown there.
	MemoryToken string

	// ContentStandardID and SlotIDs ask for banners. Project Agora issues both.
	ContentStandardID string
	SlotIDs           []string
}

// Ads is the answer to an [AdRequest]. It is often empty: hide the slot then.
type Ads struct {
	// Products and Banners are in the vendor's order.
	Products []ProductAd
	Banners  []Banner
	// MemoryToken is for the request of the next page.
	MemoryToken string
}

// ProductAd is a sponsored product, which the shop draws from its own catalog.
type ProductAd struct {
	// ID is for [Client.ReportImpression], [Client.ReportClick] and the order.
	ID string
	// SKU is the product's code without the catalog's prefix.
	SKU string
	// Position is the place that the vendor gives the ad among the others.
	Position int
	// Expiry is zero if the vendor gave no readable time.
	Expiry time.Time
	// Discount is set by older campaigns only.
	Discount Discount
}

// Discount is a reduction that comes with a [ProductAd], as the vendor states it.
type Discount struct {
	Amount, MinPrice float64
	MaxPerCustomer   int
}

// Banner is an ad that is one image. Its text and addresses are the
// advertiser's: escape them in a page.
type Banner struct {
	// ID is for [Client.ReportImpression], [Client.ReportClick] and the order.
	ID                        string
	ContentStandardID, SlotID string
	ImageURL, LinkURL         string
	AltText, Text             string
	// SKUs are the products advertised, without the catalog's prefix.
	SKUs   []string
	Expiry time.Time
	// Tags is the vendor's JSON, whose form depends on the account.
	Tags json.RawMessage
}

// Ads asks for product ads or, given SlotIDs, banners. It waits for at most
// [Config.LookupTimeout]. Ads are never cached, so the answer is never stale.
func (c *Client) Ads(ctx context.Context, req AdRequest) integrations.Answer[Ads] {
	return lookup.Ask(ctx, c.lookups, c.adsQuestion(req))
}

// StartAds is [Client.Ads] in the background, so that a page can do its own
// work meanwhile. wait may be called any number of times, or never.
func (c *Client) StartAds(ctx context.Context, req AdRequest) (wait func() integrations.Answer[Ads]) {
	return lookup.Start(ctx, c.lookups, c.adsQuestion(req))
}

// adContext is what requests for all kinds of ads share.
type adContext struct {
	CatalogID         string     `json:"catalogId"`
	Placement         Placement  `json:"placement,omitzero"`
	PageType          string     `json:"pageType,omitzero"`
	MaxAds            int        `json:"maxNumberOfAds"`
	SessionID         string     `json:"sessionId,omitzero"`
	CustomerID        string     `json:"customerId,omitzero"`
	SearchTerm        string     `json:"searchTerm,omitzero"`
	Filters           [][]string `json:"productFilters,omitempty"`
	ContentStandardID string     `json:"contentStandardId,omitzero"`
}

func (c *Client) adContext(req AdRequest) (adContext, error) {
	switch {
	case req.Placement == "" && req.PageType == "":
		return adContext{}, errors.New("field Placement is required")
	case req.MaxAds < 1:
		return adContext{}, errors.New("field MaxAds must be at least 1")
	case len(req.SlotIDs) > 0 && req.ContentStandardID == "":
		return adContext{}, errors.New("field ContentStandardID is required for banners")
	}
	return adContext{
		CatalogID: c.catalogID, Placement: req.Placement, PageType: req.PageType, MaxAds: req.MaxAds,
		SessionID: req.SessionID, CustomerID: req.CustomerID,
		SearchTerm: req.SearchTerm, Filters: req.Filters, ContentStandardID: req.ContentStandardID,
	}, nil
}

func (c *Client) adsQuestion(req AdRequest) lookup.Question[Ads] {
	return lookup.Question[Ads]{
		Request: func() (destination.Request, error) {
			shared, err := c.adContext(req)
			if err != nil {
				return destination.Request{}, err
			}
			return post(c, "/v1/ads/generate", struct {
				adContext
				SlotIDs     []string `json:"bannerSlotIds,omitempty"`
				MemoryToken string   `json:"memoryToken,omitzero"`
			}{shared, req.SlotIDs, req.MemoryToken})
		},
		Read: c.readAds,
	}
}

type adsReply struct {
	Ads []struct {
		ID       string `json:"id"`
		GTIN     string `json:"gtin"`
		Position int    `json:"position"`
		Expiry   string `json:"expiry"`
		Discount struct {
			Amount         lookup.Number `json:"amount"`
			MinPrice       lookup.Number `json:"minPrice"`
			MaxPerCustomer lookup.Number `json:"maxPerCustomer"`
		} `json:"discount"`
	} `json:"ads"`
	Banners []struct {
		ID                string          `json:"id"`
		ContentStandardID string          `json:"contentStandardId"`
		SlotID            string          `json:"slotId"`
		ImageURL          string          `json:"imageUrl"`
		LinkURL           string          `json:"linkUrl"`
		AltText           string          `json:"altText"`
		Text              string          `json:"text"`
		GTINs             []string        `json:"gtins"`
		Expiry            string          `json:"expiry"`
		Tags              json.RawMessage `json:"tags"`
	} `json:"banners"`
	MemoryToken string `json:"memoryToken"`
}

func (c *Client) readAds(resp *destination.Response) (Ads, error) {
	reply, err := decode[adsReply](resp)
	if err != nil {
		return Ads{}, err
	}
	ads := Ads{MemoryToken: reply.MemoryToken}
	for _, ad := range reply.Ads {
		off := ad.Discount
		ads.Products = append(ads.Products, ProductAd{
			ID: ad.ID, SKU: c.prefix.sku(ad.GTIN), Position: ad.Position, Expiry: expiry(ad.Expiry),
			Discount: Discount{float64(off.Amount), float64(off.MinPrice), int(off.MaxPerCustomer)},
		})
	}
	for _, b := range reply.Banners {
		ads.Banners = append(ads.Banners, Banner{
			ID: b.ID, ContentStandardID: b.ContentStandardID, SlotID: b.SlotID,
			ImageURL: b.ImageURL, LinkURL: b.LinkURL, AltText: b.AltText, Text: b.Text,
			SKUs: c.prefix.skus(b.GTINs), Expiry: expiry(b.Expiry), Tags: b.Tags,
		})
	}
	return ads, nil
}

// expiry returns the zero time for what it cannot read: the ad is good without.
func expiry(s string) time.Time {
	t, _ := time.Parse(time.RFC3339Nano, s)
	return t
}

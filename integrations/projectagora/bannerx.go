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

// BannerX is a banner in parts, which the shop lays out. Its text and addresses
// are the advertiser's: escape them in a page.
type BannerX struct {
	// ID is for [Client.ReportImpression], [Client.ReportClick] and the order.
	ID                        string
	ContentStandardID, SlotID string
	Position                  int
	Heading, Text             string
	// CTAText and CTALink are the call to action.
	CTAText, CTALink           string
	HeroImage, BackgroundImage string
	// SKUs are the products advertised, without the catalog's prefix.
	SKUs   []string
	Expiry time.Time
	// Raw is the banner as the vendor sent it, with the further parts that the
	// content standard defines, such as colours.
	Raw json.RawMessage
}

// BannerX asks for Banner X ads, and returns those of all slots in the vendor's
// order. It needs ContentStandardID and SlotIDs, and is otherwise like
// [Client.Ads].
func (c *Client) BannerX(ctx context.Context, req AdRequest) integrations.Answer[[]BannerX] {
	return lookup.Ask(ctx, c.lookups, c.bannerXQuestion(req))
}

// StartBannerX is [Client.BannerX] in the background, like [Client.StartAds].
func (c *Client) StartBannerX(ctx context.Context, req AdRequest) (wait func() integrations.Answer[[]BannerX]) {
	return lookup.Start(ctx, c.lookups, c.bannerXQuestion(req))
}

func (c *Client) bannerXQuestion(req AdRequest) lookup.Question[[]BannerX] {
	type slot struct {
		ID     string `json:"slotId"`
		MaxAds int    `json:"maxNumberOfAds"`
	}
	return lookup.Question[[]BannerX]{
		Request: func() (destination.Request, error) {
			shared, err := c.adContext(req)
			if err != nil {
				return destination.Request{}, err
			}
			if len(req.SlotIDs) == 0 {
				return destination.Request{}, errors.New("field SlotIDs is required for Banner X")
			}
			slots := make([]slot, len(req.SlotIDs))
			for i, id := range req.SlotIDs {
				slots[i] = slot{id, req.MaxAds}
			}
			shared.MaxAds *= len(slots)
			return post(c, "/v1/ads/bannerx", struct {
				adContext
				Slots []slot `json:"bannerSlotIds"`
			}{shared, slots})
		},
		Read: c.readBannerX,
	}
}

type bannerXReply struct {
	Slots []struct {
		ContentStandardID string         `json:"contentStandardId"`
		SlotID            string         `json:"slotId"`
		Banners           []bannerXParts `json:"banners"`
	} `json:"ads"`
}

type bannerXParts struct {
	ID              string   `json:"citrusAdId"`
	Expiry          string   `json:"citrusExpiry"`
	Heading         string   `json:"headingText"`
	Text            string   `json:"bannerText"`
	CTAText         string   `json:"ctaText"`
	CTALink         string   `json:"ctaLink"`
	HeroImage       string   `json:"heroImage"`
	BackgroundImage string   `json:"backgroundImage"`
	GTINs           []string `json:"gtins"`
	Position        int      `json:"position"`

	raw json.RawMessage
}

func (p *bannerXParts) UnmarshalJSON(data []byte) error {
	type fields bannerXParts
	p.raw = append(p.raw[:0], data...)
	return json.Unmarshal(data, (*fields)(p))
}

func (c *Client) readBannerX(resp *destination.Response) ([]BannerX, error) {
	reply, err := decode[bannerXReply](resp)
	if err != nil {
		return nil, err
	}
	var banners []BannerX
	for _, slot := range reply.Slots {
		for _, b := range slot.Banners {
			banners = append(banners, BannerX{
				ID: b.ID, ContentStandardID: slot.ContentStandardID, SlotID: slot.SlotID, Position: b.Position,
				Heading: b.Heading, Text: b.Text, CTAText: b.CTAText, CTALink: b.CTALink,
				HeroImage: b.HeroImage, BackgroundImage: b.BackgroundImage,
				SKUs: c.prefix.skus(b.GTINs), Expiry: expiry(b.Expiry), Raw: b.raw,
			})
		}
	}
	return banners, nil
}

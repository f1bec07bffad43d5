package lookups

import (
	"encoding/json"
	"time"

	"github.com/postlude-dev/postlude/integrations"
	"github.com/postlude-dev/postlude/integrations/advisable"
	"github.com/postlude-dev/postlude/integrations/projectagora"
)

// Answer is the answer to any lookup. Its JSON is a published format, in which no list is null.
type Answer struct {
	IDs              []string    `json:"ids"`
	RecommendationID string      `json:"recommendation_id"`
	Products         []productAd `json:"products"`
	Banners          []banner    `json:"banners"`
	MemoryToken      string      `json:"memory_token"`

	Stale   bool   `json:"stale"`
	Skipped string `json:"skipped"`
	// Err says why the answer is stale or empty. It may name the vendor's host.
	Err error `json:"-"`
}

type productAd struct {
	ID       string    `json:"id"`
	SKU      string    `json:"sku"`
	Position int       `json:"position"`
	Expiry   time.Time `json:"expiry,omitzero"`
	Discount discount  `json:"discount,omitzero"`
}

type discount struct {
	Amount         float64 `json:"amount"`
	MinPrice       float64 `json:"min_price"`
	MaxPerCustomer int     `json:"max_per_customer"`
}

// banner is a [projectagora.Banner], or a [projectagora.BannerX] with its hero image and its call to action's link.
type banner struct {
	ID       string          `json:"id"`
	SlotID   string          `json:"slot_id"`
	ImageURL string          `json:"image_url"`
	LinkURL  string          `json:"link_url"`
	AltText  string          `json:"alt_text"`
	Text     string          `json:"text"`
	SKUs     []string        `json:"skus"`
	Expiry   time.Time       `json:"expiry,omitzero"`
	Tags     json.RawMessage `json:"tags,omitempty"`
	// Parts is a Banner X as the vendor sent it.
	Parts json.RawMessage `json:"parts,omitempty"`
}

type recommendation = integrations.Answer[advisable.Recommendation]

func answerOf[T any](got integrations.Answer[T], set func(*Answer, T)) Answer {
	a := Answer{IDs: []string{}, Products: []productAd{}, Banners: []banner{}, Stale: got.Stale, Skipped: got.Skipped, Err: got.Err}
	set(&a, got.Value)
	return a
}

func (a *Answer) setIDs(ids []string) { a.IDs = append(a.IDs, ids...) }

func (a *Answer) setRecommendation(r advisable.Recommendation) {
	a.setIDs(r.IDs)
	a.RecommendationID = r.ID
}

func (a *Answer) setAds(ads projectagora.Ads) {
	a.MemoryToken = ads.MemoryToken
	for _, p := range ads.Products {
		a.Products = append(a.Products, productAd{p.ID, p.SKU, p.Position, p.Expiry, discount(p.Discount)})
	}
	for _, b := range ads.Banners {
		a.Banners = append(a.Banners, banner{
			ID: b.ID, SlotID: b.SlotID, ImageURL: b.ImageURL, LinkURL: b.LinkURL, AltText: b.AltText, Text: b.Text,
			SKUs: append([]string{}, b.SKUs...), Expiry: b.Expiry, Tags: b.Tags,
		})
	}
}

func (a *Answer) setBannerX(banners []projectagora.BannerX) {
	for _, b := range banners {
		a.Banners = append(a.Banners, banner{
			ID: b.ID, SlotID: b.SlotID, ImageURL: b.HeroImage, LinkURL: b.CTALink, Text: b.Text,
			SKUs: append([]string{}, b.SKUs...), Expiry: b.Expiry, Parts: b.Raw,
		})
	}
}

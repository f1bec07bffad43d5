package sandbox

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"time"
)

const (
	agoraAdLifetime = 30 * time.Minute

	// bannerPath is outside the vendors' paths, as a CDN would be.
	bannerPath  = "/banner.svg"
	bannerImage = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 728 90"><rect width="728" height="90" fill="#22423a"/>` +
		`<text x="364" y="54" text-anchor="middle" font-family="sans-serif" font-size="26" fill="#fff">This week's pick</text></svg>`
	bannerText = "This week's pick"
)

func serveBanner(w http.ResponseWriter) {
	answer{status: http.StatusOK, contentType: "image/svg+xml", body: []byte(bannerImage)}.write(w)
}

type agoraAd struct {
	ID       string    `json:"id"`
	GTIN     string    `json:"gtin"`
	Expiry   time.Time `json:"expiry"`
	Position int       `json:"position"`
}

type agoraBanner struct {
	ID                string    `json:"id"`
	ContentStandardID string    `json:"contentStandardId"`
	SlotID            string    `json:"slotId"`
	ImageURL          string    `json:"imageUrl"`
	LinkURL           string    `json:"linkUrl"`
	AltText           string    `json:"altText"`
	Text              string    `json:"text"`
	GTINs             []string  `json:"gtins"`
	Expiry            time.Time `json:"expiry"`
}

type agoraBannerX struct {
	ID        string    `json:"citrusAdId"`
	Expiry    time.Time `json:"citrusExpiry"`
	Heading   string    `json:"headingText"`
	Text      string    `json:"bannerText"`
	CTAText   string    `json:"ctaText"`
	CTALink   string    `json:"ctaLink"`
	HeroImage string    `json:"heroImage"`
	GTINs     []string  `json:"gtins"`
	Position  int       `json:"position"`
}

type agoraSlot struct {
	ContentStandardID string         `json:"contentStandardId"`
	SlotID            string         `json:"slotId"`
	Banners           []agoraBannerX `json:"banners"`
}

// adContext is what both kinds of request for ads have in common.
type adContext struct {
	seed     string // the same page gets the same products
	max      int
	standard string
	served   []string // from the memory token
}

func readAdContext(o *object) adContext {
	o.check(required[string](o, "catalogId") == agoraCatalogID, "catalogId", "is not known")
	placement := o.oneOf("placement", "sponsoredproducts", "discoveryproducts", "banner-home", "banner-categorysearch")
	filters := slices.Concat(optional[[][]string](o, "productFilters")...)
	// The older form gives a pageType, and the placement as a filter.
	older := optional[string](o, "pageType") != "" &&
		slices.ContainsFunc(filters, func(f string) bool { return strings.HasPrefix(f, "placement:") })
	o.check(placement != "" || older, "placement", "must be set")
	allow[string](o, "sessionId", "customerId")

	c := adContext{
		seed:     placement + optional[string](o, "searchTerm") + strings.Join(filters, ""),
		max:      required[int](o, "maxNumberOfAds"),
		standard: optional[string](o, "contentStandardId"),
	}
	o.check(c.max >= 0, "maxNumberOfAds", "must not be negative")
	o.check(c.standard != "" || !o.has("bannerSlotIds"), "contentStandardId", "must be set")
	if token := optional[string](o, "memoryToken"); token != "" {
		served, err := base64.StdEncoding.DecodeString(token)
		o.check(err == nil && json.Unmarshal(served, &c.served) == nil, "memoryToken", "is not known")
	}
	return c
}

// refuseAds answers with a quoted string as plain text.
func refuseAds(x *exchange, problem error) answer {
	return x.refuse(textAnswer(http.StatusBadRequest, string(encode(problem.Error()))), problem)
}

// newAdID returns a fresh id. It ends in ==, to catch a client that escapes it.
func newAdID(kind string) string {
	return kind + "_" + base64.URLEncoding.EncodeToString([]byte(rand.Text()[:16]))
}

func (p *ProjectAgora) bannerURL() string {
	return strings.TrimSuffix(p.url, "/"+p.name) + bannerPath
}

func (p *ProjectAgora) generate(x *exchange) answer {
	body := readObject("", x.body)
	c := readAdContext(body)
	slots := optional[[]string](body, "bannerSlotIds")
	if err := body.end(); err != nil {
		return refuseAds(x, err)
	}

	expiry := x.now.Add(agoraAdLifetime).UTC()
	ads, banners := []agoraAd{}, []agoraBanner{}
	for _, slot := range slots {
		banners = append(banners, agoraBanner{
			ID: newAdID("banner"), ContentStandardID: c.standard, SlotID: slot, Expiry: expiry,
			ImageURL: p.bannerURL(), LinkURL: "/", AltText: bannerText, Text: bannerText,
			GTINs: []string{gtin(p.pick(c.seed+slot, 1)[0])},
		})
	}
	if len(slots) == 0 {
		for i, sku := range p.pick(c.seed, c.max, c.served...) {
			ads = append(ads, agoraAd{ID: newAdID("display"), GTIN: gtin(sku), Expiry: expiry, Position: i + 1})
			c.served = append(c.served, sku)
		}
	}
	return jsonAnswer(http.StatusOK, struct {
		Ads         []agoraAd     `json:"ads"`
		Banners     []agoraBanner `json:"banners"`
		MemoryToken []byte        `json:"memoryToken"`
	}{ads, banners, encode(c.served)})
}

func (p *ProjectAgora) bannerX(x *exchange) answer {
	body := readObject("", x.body)
	c := readAdContext(body)
	var slots []agoraSlot
	for _, o := range body.children("bannerSlotIds") {
		slot := agoraSlot{ContentStandardID: c.standard, SlotID: required[string](o, "slotId"), Banners: []agoraBannerX{}}
		for i, sku := range p.pick(c.seed+slot.SlotID, required[int](o, "maxNumberOfAds")) {
			slot.Banners = append(slot.Banners, agoraBannerX{
				ID: newAdID("bannerx"), Expiry: x.now.Add(agoraAdLifetime).UTC(), Position: i + 1,
				Heading: bannerText, Text: "While stocks last", CTAText: "Shop now", CTALink: "/",
				HeroImage: p.bannerURL(), GTINs: []string{gtin(sku)},
			})
		}
		o.close()
		slots = append(slots, slot)
	}
	body.check(len(slots) > 0, "bannerSlotIds", "must hold a slot")
	if err := body.end(); err != nil {
		return refuseAds(x, err)
	}
	return jsonAnswer(http.StatusOK, map[string][]agoraSlot{"ads": slots})
}

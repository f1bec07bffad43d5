package sandbox

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"
)

const (
	agoraKey        = "sandbox-agora-key"
	agoraCatalogID  = "sandbox-catalog"
	agoraTeamID     = "sandbox-team"
	agoraGTINPrefix = "sandbox"
)

// ProjectAgora is a fake of Project Agora's ad server: product ads, banners,
// Banner X, orders, impressions and clicks. Any content standard and banner
// slot exists. Impressions and clicks need no credentials.
type ProjectAgora struct {
	*Vendor
	// Orders has the orders taken, repeats included.
	Orders *Log[ProjectAgoraOrder]
	// Impressions and Clicks have the ad ids reported.
	Impressions, Clicks *Log[string]
}

// ProjectAgoraOrder is an order that Project Agora took.
type ProjectAgoraOrder struct {
	// ID, SessionID, Time and Items are id, sessionId, orderDate and orderItems.
	ID, SessionID string
	Time          time.Time
	Items         []Item
	// Raw is the whole order as it arrived.
	Raw json.RawMessage
}

// agoraAdID matches an id that was passed on unchanged: a kind, then base64.
var agoraAdID = regexp.MustCompile(`^[a-z]+_[A-Za-z0-9_+-]+={0,2}$`)

func newProjectAgora(origin string, cfg *Config) *ProjectAgora {
	p := &ProjectAgora{
		Orders:      newLog[ProjectAgoraOrder]("order", cfg),
		Impressions: newLog[string]("impression", cfg),
		Clicks:      newLog[string]("click", cfg),
	}
	p.Vendor = newVendor("project_agora", origin, cfg, p.receive, map[string]string{
		"API_KEY": agoraKey, "CATALOG_ID": agoraCatalogID, "TEAM_ID": agoraTeamID, "GTIN_PREFIX": agoraGTINPrefix,
	})
	p.throttled = statusAnswer(http.StatusTooManyRequests) // it states no time
	return p
}

func (p *ProjectAgora) receive(x *exchange) answer {
	// The key is sent as it is, not in base64.
	key := x.Header.Get("Authorization")
	anonymous := key == "" && strings.HasPrefix(x.path, "/v1/resource/")
	if !anonymous && !x.authorized(key == "Basic "+agoraKey) {
		return statusAnswer(http.StatusUnauthorized)
	}
	if x.Method == http.MethodPost && !x.sentJSON() {
		return x.refuse(statusAnswer(http.StatusBadRequest), errNotJSON)
	}

	switch x.route() {
	case "POST /v1/ads/generate":
		return p.generate(x)
	case "POST /v1/ads/bannerx":
		return p.bannerX(x)
	case "POST /v1/orders":
		return p.takeOrders(x)
	}
	if id, ok := strings.CutPrefix(x.route(), "GET /v1/resource/first-i/"); ok {
		return takeAdID(x, p.Impressions, id)
	}
	if id, ok := strings.CutPrefix(x.route(), "GET /v1/resource/second-c/"); ok {
		return takeAdID(x, p.Clicks, id)
	}
	if id, ok := strings.CutPrefix(x.route(), "GET /v1/orders/"); ok && !strings.Contains(id, "/") {
		return p.findOrder(unescape(id))
	}
	return x.refuse(statusAnswer(http.StatusNotFound), x.unknownRoute())
}

func takeAdID(x *exchange, log *Log[string], id string) answer {
	if !agoraAdID.MatchString(id) {
		return x.refuse(statusAnswer(http.StatusBadRequest), errors.New("the ad id is malformed, prefixed or re-encoded"))
	}
	take(x, log, id, encode(id))
	return textAnswer(http.StatusOK, "")
}

func (p *ProjectAgora) takeOrders(x *exchange) answer {
	body := readObject("", x.body)
	var orders []ProjectAgoraOrder
	for _, o := range body.children("orders") {
		orders = append(orders, readAgoraOrder(x, o))
	}
	body.check(len(orders) > 0, "orders", "must hold an order")
	if err := body.end(); err != nil {
		type detail struct {
			Code    string `json:"code"`
			Message string `json:"message"`
		}
		return x.refuse(jsonAnswer(http.StatusBadRequest, struct {
			Message string   `json:"message"`
			Details []detail `json:"additionalInfo"`
		}{"Invalid orders", []detail{{"INVALID_ARGUMENT", err.Error()}}}), err)
	}

	var echoes []agoraEcho
	for _, order := range orders {
		take(x, p.Orders, order, order.Raw)
		echoes = append(echoes, order.echo())
	}
	return jsonAnswer(http.StatusOK, map[string][]agoraEcho{"orders": echoes})
}

func (p *ProjectAgora) findOrder(id string) answer {
	orders := p.Orders.All()
	i := slices.IndexFunc(orders, func(o ProjectAgoraOrder) bool { return o.ID == id })
	if i < 0 {
		return statusAnswer(http.StatusNotFound)
	}
	return jsonAnswer(http.StatusOK, orders[i].echo())
}

func readAgoraOrder(x *exchange, o *object) ProjectAgoraOrder {
	order := ProjectAgoraOrder{
		ID:        cmp.Or(optional[string](o, "id"), uuidOf(rand.Text())),
		SessionID: required[string](o, "sessionId"),
		Raw:       o.raw,
	}
	var err error
	order.Time, err = time.Parse(time.RFC3339, required[string](o, "orderDate"))
	o.check(err == nil, "orderDate", "must be a full ISO 8601 time with a zone")
	o.oneOf("teamId", agoraTeamID)
	allow[string](o, "customerId")
	for _, line := range o.children("orderItems") {
		order.Items = append(order.Items, readAgoraItem(x, line))
	}
	o.check(len(order.Items) > 0, "orderItems", "must hold an item")
	o.close()
	return order
}

func readAgoraItem(x *exchange, o *object) Item {
	const price, total = "regularUnitPrice", "totalOrderItemPriceAfterDiscounts"
	o.check(o.has(price), price, "must be set")
	o.check(o.has(total), total, "must be set")
	sku, prefixed := strings.CutPrefix(required[string](o, "gtin"), agoraGTINPrefix+"--")
	if !prefixed {
		x.note(fmt.Errorf("%s lacks the catalog's prefix, and matches no product", o.pathOf("gtin")))
	}
	item := Item{
		SKU:      sku,
		Quantity: required[int](o, "quantity"),
		Price:    o.number(price),
		Total:    o.number(total),
		AdID:     optional[string](o, "adId"),
	}
	o.check(item.Quantity > 0, "quantity", "must be at least 1")
	o.check(item.Price >= 0, price, "must not be negative")
	o.check(item.Total >= 0, total, "must not be negative")
	o.check(item.AdID == "" || agoraAdID.MatchString(item.AdID), "adId", "is malformed, prefixed or re-encoded")
	o.close()
	return item
}

// agoraEcho is an order in an answer, where prices are always numbers.
type agoraEcho struct {
	ID         string          `json:"id"`
	TeamID     string          `json:"teamId"`
	SessionID  string          `json:"sessionId"`
	Date       time.Time       `json:"orderDate"`
	Items      []agoraEchoItem `json:"orderItems"`
	AdIDs      []string        `json:"adIds"`
	CustomerID *string         `json:"customerId"`
}

type agoraEchoItem struct {
	GTIN     string  `json:"gtin"`
	Quantity int     `json:"quantity"`
	Price    float64 `json:"regularUnitPrice"`
	Total    float64 `json:"totalOrderItemPriceAfterDiscounts"`
}

func (o ProjectAgoraOrder) echo() agoraEcho {
	e := agoraEcho{ID: o.ID, TeamID: agoraTeamID, SessionID: o.SessionID, Date: o.Time}
	for _, item := range o.Items {
		e.Items = append(e.Items, agoraEchoItem{gtin(item.SKU), item.Quantity, item.Price, item.Total})
	}
	return e
}

func gtin(sku string) string { return agoraGTINPrefix + "--" + sku }

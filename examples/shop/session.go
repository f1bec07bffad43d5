package main

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"

	"github.com/postlude-dev/postlude/event"
)

const (
	sessionCookie = "session"
	maxQuantity   = 99
	maxOriginID   = 100 // so that a basket of every product still fits in the cookie
)

// session is a guest account and its basket. It lives in a cookie, unsigned,
// since it holds no price and grants nothing.
type session struct {
	// ID names the visit to the vendors, who can read it. If your sessions have a
	// secret id, give the vendors its hash instead.
	ID     string
	Orders int
	Basket []line
}

type line struct {
	SKU      string
	Quantity int
	origin
}

// origin is the ad or recommendation that led to a product. It follows the
// product into the order, so that the vendor can credit the sale.
type origin struct {
	AdID             string `json:",omitzero"`
	RecommendationID string `json:",omitzero"`
}

// withSession gives a handler the visitor's session, starting one if need be.
func withSession(handle func(http.ResponseWriter, *http.Request, *session)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		me, ok := readSession(r)
		if !ok {
			me = &session{ID: rand.Text()[:12]}
			me.save(w)
		}
		handle(w, r, me)
	})
}

func readSession(r *http.Request) (*session, bool) {
	cookie, err := r.Cookie(sessionCookie)
	if err != nil {
		return nil, false
	}
	var me session
	data, err := base64.RawURLEncoding.DecodeString(cookie.Value)
	if err != nil || json.Unmarshal(data, &me) != nil || me.ID == "" {
		return nil, false
	}
	me.Basket = slices.DeleteFunc(me.Basket, func(l line) bool {
		_, sold := findProduct(l.SKU)
		return !sold || l.Quantity < 1 || l.Quantity > maxQuantity
	})
	return &me, true
}

func (me *session) save(w http.ResponseWriter) {
	data, _ := json.Marshal(me) // strings and numbers always encode
	http.SetCookie(w, &http.Cookie{
		Name: sessionCookie, Value: base64.RawURLEncoding.EncodeToString(data),
		Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode,
	})
}

// visitor returns the shopper's data for an event.
func (me *session) visitor() event.Visitor {
	return event.Visitor{ID: me.ID, UserID: "guest-" + me.ID}
}

func (me *session) add(l line) {
	if i := slices.IndexFunc(me.Basket, func(b line) bool { return b.SKU == l.SKU }); i >= 0 {
		me.Basket[i].Quantity = min(me.Basket[i].Quantity+l.Quantity, maxQuantity)
	} else {
		me.Basket = append(me.Basket, l)
	}
}

func (me *session) items() []event.Item {
	var items []event.Item
	for _, l := range me.Basket {
		items = append(items, l.item())
	}
	return items
}

// closeOrder empties the basket and returns the order's id. A form that is sent
// twice gets the same id twice.
func (me *session) closeOrder() string {
	me.Orders++
	me.Basket = nil
	return fmt.Sprintf("%s-%d", me.ID, me.Orders)
}

// lineFrom returns one piece of a product, with the origin that r names.
func lineFrom(r *http.Request, sku string) line {
	l := line{SKU: sku, Quantity: 1}
	if ad, rec := r.FormValue("ad"), r.FormValue("rec"); len(ad)+len(rec) <= maxOriginID {
		l.origin = origin{AdID: ad, RecommendationID: rec}
	}
	return l
}

func (l line) item() event.Item {
	p, _ := findProduct(l.SKU)
	return event.Item{
		SKU: p.SKU, Name: p.Name, Categories: []string{p.Category}, Price: p.Price, Quantity: l.Quantity,
		AdID: l.AdID, RecommendationID: l.RecommendationID,
	}
}

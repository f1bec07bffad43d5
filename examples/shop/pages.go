package main

import (
	"bytes"
	"embed"
	"fmt"
	"html/template"
	"log/slog"
	"net/http"
	"net/url"

	"github.com/postlude-dev/postlude/event"
)

//go:embed pages.html shop.css
var assets embed.FS

var pages = template.Must(template.New("").Funcs(template.FuncMap{
	"euros": func(amount float64) string { return fmt.Sprintf("€%.2f", amount) },
	"sum":   event.Sum,
}).ParseFS(assets, "pages.html"))

// page is what the templates draw. Each uses the fields that it needs.
type page struct {
	Title, Query                     string
	Products, Sponsored, Recommended []offer
	Offer                            offer
	Items                            []event.Item
	Total                            float64

	Nav      []link
	InBasket int
}

type link struct{ Text, URL string }

// offer is a product on a shelf.
type offer struct {
	product
	origin
}

func offers(products []product) []offer {
	var shelf []offer
	for _, p := range products {
		shelf = append(shelf, offer{product: p})
	}
	return shelf
}

// Link returns where a click on the offer leads.
func (o offer) Link() string {
	if o.AdID != "" {
		return o.url("/sponsored/")
	}
	return o.url("/products/")
}

func (o offer) url(dir string) string {
	query := url.Values{}
	if o.AdID != "" {
		query.Set("ad", o.AdID)
	}
	if o.RecommendationID != "" {
		query.Set("rec", o.RecommendationID)
	}
	return (&url.URL{Path: dir + o.SKU, RawQuery: query.Encode()}).String()
}

func (s *shop) render(w http.ResponseWriter, name string, me *session, p page) {
	p.Nav = s.nav
	for _, l := range me.Basket {
		p.InBasket += l.Quantity
	}
	var html bytes.Buffer
	if err := pages.ExecuteTemplate(&html, name, p); err != nil {
		slog.Error("page not rendered", "page", name, "error", err)
		http.Error(w, "Something went wrong.", http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Cache-Control", "no-store") // an ad may be shown only once
	_, _ = html.WriteTo(w)                      // the shopper may have left
}

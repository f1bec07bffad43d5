package main

import (
	"log/slog"
	"net/http"
	"strings"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/advisable"
)

type shop struct {
	app *postlude.App
	nav []link
}

// newShop returns the shop's pages, to be served behind app.Middleware.
func newShop(app *postlude.App, nav ...link) http.Handler {
	s := &shop{app: app, nav: nav}
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", withSession(s.home))
	mux.Handle("GET /search", withSession(s.search))
	mux.Handle("GET /products/{sku}", withSession(s.product))
	mux.Handle("POST /cart", withSession(s.addToCart))
	mux.Handle("GET /checkout", withSession(s.checkout))
	mux.Handle("POST /orders", withSession(s.placeOrder))
	mux.Handle("GET /thanks", withSession(s.thanks))
	mux.HandleFunc("GET /sponsored/{sku}", s.followAd)
	mux.Handle("GET /shop.css", http.FileServerFS(assets))
	return http.NewCrossOriginProtection().Handler(mux)
}

// track reports an event to every vendor, after the response. The URL, address,
// user agent and vendors' cookies come from the request. An error is only
// logged: tracking is never a reason to fail a page.
func (s *shop) track(r *http.Request, e event.Event) {
	if err := s.app.Track(r.Context(), e); err != nil {
		slog.ErrorContext(r.Context(), "event not tracked", "type", e.Type, "error", err)
	}
}

func (s *shop) home(w http.ResponseWriter, r *http.Request, me *session) {
	s.track(r, event.Event{Type: event.PageView, Visitor: me.visitor(), Page: event.Page{Title: "Home"}})

	sponsored := s.startAds(r.Context(), me, "") // runs while the recommendations are fetched
	popular := s.app.Advisable.Popular(r.Context(), advisable.Query{Count: 4})
	s.render(w, "listing", me, page{
		Title: "Things for the table", Products: offers(catalog),
		Sponsored: sponsored(), Recommended: recommended(popular),
	})
}

func (s *shop) search(w http.ResponseWriter, r *http.Request, me *session) {
	query := strings.TrimSpace(r.FormValue("q"))
	if query == "" {
		http.Redirect(w, r, "/", http.StatusSeeOther)
		return
	}
	s.track(r, event.Event{Type: event.Search, Visitor: me.visitor(), Query: query})

	sponsored := s.startAds(r.Context(), me, query) // runs while the shop searches
	found := offers(searchCatalog(query))
	s.render(w, "listing", me, page{Title: "Results for “" + query + "”", Query: query, Products: found, Sponsored: sponsored()})
}

func (s *shop) product(w http.ResponseWriter, r *http.Request, me *session) {
	l := lineFrom(r, r.PathValue("sku"))
	p, ok := findProduct(l.SKU)
	if !ok {
		http.NotFound(w, r)
		return
	}
	s.track(r, event.Event{
		Type: event.ViewItem, Visitor: me.visitor(), Page: event.Page{Title: p.Name},
		Currency: currency, Items: []event.Item{l.item()},
	})

	related := s.app.Advisable.ItemsToItem(r.Context(), advisable.Query{ItemID: p.SKU, Count: 4})
	s.render(w, "product", me, page{Title: p.Name, Offer: offer{p, l.origin}, Recommended: recommended(related)})
}

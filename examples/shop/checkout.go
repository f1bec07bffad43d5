package main

import (
	"net/http"
	"net/mail"

	"github.com/postlude-dev/postlude/event"
)

func (s *shop) addToCart(w http.ResponseWriter, r *http.Request, me *session) {
	l := lineFrom(r, r.FormValue("sku"))
	if _, ok := findProduct(l.SKU); !ok {
		http.NotFound(w, r)
		return
	}
	me.add(l)
	me.save(w)
	s.track(r, event.Event{
		Type: event.AddToCart, Visitor: me.visitor(),
		Currency: currency, Items: []event.Item{l.item()}, Cart: me.items(),
	})
	http.Redirect(w, r, "/checkout", http.StatusSeeOther)
}

func (s *shop) checkout(w http.ResponseWriter, r *http.Request, me *session) {
	items := me.items()
	if len(items) > 0 {
		s.track(r, event.Event{Type: event.BeginCheckout, Visitor: me.visitor(), Currency: currency, Items: items})
	}
	s.render(w, "checkout", me, page{Title: "Your basket", Items: items, Total: event.Sum(items...)})
}

func (s *shop) placeOrder(w http.ResponseWriter, r *http.Request, me *session) {
	items := me.items()
	if len(items) == 0 {
		http.Redirect(w, r, "/checkout", http.StatusSeeOther)
		return
	}
	email, err := mail.ParseAddress(r.FormValue("email"))
	if err != nil {
		http.Error(w, "That is not an e-mail address.", http.StatusBadRequest)
		return
	}
	// A real shop takes the payment and stores the order here.
	orderID := me.closeOrder()
	me.save(w)

	buyer := me.visitor()
	buyer.Email, buyer.FirstName, buyer.LastName = email.Address, r.FormValue("first_name"), r.FormValue("last_name")
	// The event survives an outage and a graceful stop. To survive a crash in the next
	// few seconds too, call app.Track with runner.Durable() and act on its error.
	s.track(r, event.Event{
		Type: event.Purchase, Visitor: buyer,
		Currency: currency, Items: items, Order: event.Order{ID: orderID, Total: event.Sum(items...)},
	})
	http.Redirect(w, r, "/thanks", http.StatusSeeOther)
}

func (s *shop) thanks(w http.ResponseWriter, r *http.Request, me *session) {
	s.track(r, event.Event{Type: event.PageView, Visitor: me.visitor(), Page: event.Page{Title: "Thank you"}})
	s.render(w, "thanks", me, page{Title: "Thank you"})
}

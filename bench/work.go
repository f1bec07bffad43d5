package main

import (
	"context"
	"strconv"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/postlude-dev/postlude/event"
)

const (
	// callers is how many goroutines produce, on every side.
	callers = 32
	browser = "Mozilla/5.0 (X11; Linux x86_64; rv:120.0) Gecko/20100101 Firefox/120.0"
)

// A task takes 400 bytes as JSON.
type task struct {
	ID        string  `json:"event_id"`
	Name      string  `json:"event_name"`
	Time      int64   `json:"event_time"`
	URL       string  `json:"url"`
	Email     string  `json:"email_sha256"`
	IP        string  `json:"ip"`
	UserAgent string  `json:"user_agent"`
	SKU       string  `json:"sku"`
	Currency  string  `json:"currency"`
	Value     float64 `json:"value"`
}

func newTask(i int) task {
	return task{
		ID: "order-" + strconv.Itoa(i), Name: "Purchase", Time: 1797840000,
		URL:   "https://shop.example/checkout/thank-you/kitchen/stoneware-mug-in-blue?utm_source=welcome",
		Email: "5b1f0c2e8d7a4b6c9e3f1a0d2c4b6e8f7a9c1e3d5b7f9a0c2e4d6b8f1a3c5e7d",
		IP:    "203.0.113.7", UserAgent: browser, SKU: "411", Currency: "EUR", Value: 59.9,
	}
}

// newPurchase returns an order with all eleven values that Meta wants hashed.
func newPurchase(i int) event.Event {
	return event.Event{
		Type: event.Purchase,
		Page: event.Page{URL: "https://shop.example/thanks", Title: "Thank you", Referrer: "https://shop.example/pay"},
		Visitor: event.Visitor{
			ID: "s-77", UserID: "5021", Email: "eleni@mail.example", Phone: "+30 690 000 0001",
			FirstName: "Eleni", LastName: "Testaki", City: "Athens", Region: "Attica", Postcode: "105 58", Country: "GR",
			Gender: "f", Birthday: "1990-03-07", IP: "203.0.113.7", UserAgent: browser,
			Cookies: map[string]string{"_fbp": "fb.1.1797840000000.482910375"},
		},
		Currency: "EUR",
		Order:    event.Order{ID: strconv.Itoa(i), Total: 59.9, Tax: 11.59},
		Items:    []event.Item{{SKU: "411", Name: "Mug", Categories: []string{"Home", "Kitchen"}, Price: 29.95, Quantity: 2}},
	}
}

// An emitter sends or enqueues the i-th event.
type emitter func(ctx context.Context, i int) error

// produce emits the events from 0 up to n, from many goroutines.
func (emit emitter) produce(ctx context.Context, n int) error {
	var next atomic.Int64
	group, ctx := errgroup.WithContext(ctx)
	for range callers {
		group.Go(func() error {
			for i := int(next.Add(1) - 1); i < n; i = int(next.Add(1) - 1) {
				if err := emit(ctx, i); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}

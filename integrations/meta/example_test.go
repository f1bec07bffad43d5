package meta_test

import (
	"context"
	"fmt"
	"log"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/meta"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

// start returns a client that calls a local fake. In an app, postlude.Open
// makes the client.
func start() (*meta.Client, *vendortest.Demo) {
	demo := vendortest.StartDemo()
	env := demo.Sandbox.Env()
	client, err := meta.New(demo.Runner, event.Policy{}, meta.Config{
		URL: env["APP_META_URL"], PixelID: env["APP_META_PIXEL_ID"], AccessToken: env["APP_META_ACCESS_TOKEN"],
	})
	if err != nil {
		log.Panic(err)
	}
	return client, demo
}

func ExampleClient_Track() {
	client, demo := start()
	defer demo.Stop()

	purchase, err := event.Policy{}.Prepare(event.Event{
		Type:     event.Purchase,
		Page:     event.Page{URL: "https://shop.example/thanks"},
		Visitor:  event.Visitor{Email: " Eleni.Testaki@example.com", UserAgent: "Mozilla/5.0"},
		Currency: "EUR",
		Order:    event.Order{ID: "1042", Total: 59.9},
	}, nil)
	if err != nil {
		log.Panic(err)
	}
	if err := client.Track(context.Background(), purchase); err != nil {
		log.Panic(err)
	}
	demo.Flush()

	for _, e := range demo.Sandbox.Meta.Events.All() {
		fmt.Println(e.Name, e.ID, e.Value, e.Currency)
		fmt.Println(e.User["em"])
	}
	// Output:
	// Purchase order-1042 59.9 EUR
	// [14e5ad031b2dd53ed7373134a51aa22f837b052180b6a98567181bb60da22129]
}

func ExampleClient_ReportEvent() {
	client, demo := start()
	defer demo.Stop()

	// Behind the middleware, the page and the user agent come from the request.
	err := client.ReportEvent(context.Background(), meta.Event{
		Name: "GiftWrapped",
		Page: event.Page{URL: "https://shop.example/basket"},
		User: meta.UserData{Emails: []string{"eleni@mail.example"}, UserAgent: "Mozilla/5.0"},
		Data: meta.CustomData{Value: new(2.5), Currency: "EUR", Properties: map[string]string{"paper": "red"}},
		// The zero value has Meta locate the person. {Country: 1, State: 1000} is California.
		LimitedDataUse: &meta.LimitedDataUse{},
	})
	if err != nil {
		log.Panic(err)
	}
	demo.Flush()

	for _, e := range demo.Sandbox.Meta.Events.All() {
		fmt.Println(e.Name, e.Value, e.Currency)
	}
	// Output: GiftWrapped 2.5 EUR
}

// A sale outside the website needs no URL or user agent.
func ExampleClient_ReportEvent_physicalStore() {
	client, demo := start()
	defer demo.Stop()

	err := client.ReportEvent(context.Background(), meta.Event{
		Name: meta.Purchase, ActionSource: meta.SourcePhysicalStore,
		User: meta.UserData{Phones: []string{"690 000 0001"}, Country: "GR"},
		Data: meta.CustomData{
			Value: new(29.95), Currency: "EUR", OrderID: "till-7",
			Contents: []meta.Content{{ID: "411", Quantity: 1, DeliveryCategory: meta.DeliveryInStore}},
		},
	})
	if err != nil {
		log.Panic(err)
	}
	demo.Flush()

	e := demo.Sandbox.Meta.Events.All()[0]
	fmt.Println(e.Name, e.ID, e.Value)
	// Output: Purchase order-till-7 29.95
}

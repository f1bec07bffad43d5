package meta_test

import (
	"context"
	"fmt"
	"log"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/meta"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/runner"
)

// start returns a client that reports to a local stand-in, and a function that
// delivers what was deferred and returns what arrived. In an app, postlude.Open
// makes the client.
func start() (*meta.Client, func() []sandbox.MetaEvent) {
	vendors, err := sandbox.Start(sandbox.Config{})
	if err != nil {
		log.Fatal(err)
	}
	r, err := runner.New(runner.Config{})
	if err != nil {
		log.Fatal(err)
	}
	env := vendors.Env()
	client, err := meta.New(r, event.Policy{}, meta.Config{
		URL: env["APP_META_URL"], PixelID: env["APP_META_PIXEL_ID"], AccessToken: env["APP_META_ACCESS_TOKEN"],
	})
	if err != nil {
		log.Fatal(err)
	}
	return client, func() []sandbox.MetaEvent {
		defer vendors.Close()
		defer client.Close()
		if err := r.Shutdown(context.Background()); err != nil {
			log.Print(err)
		}
		return vendors.Meta.Events.All()
	}
}

func ExampleClient_Track() {
	client, finish := start()

	purchase, err := event.Policy{}.Prepare(event.Event{
		Type:     event.Purchase,
		Page:     event.Page{URL: "https://shop.example/thanks"},
		Visitor:  event.Visitor{Email: " Eleni.Testaki@example.com", UserAgent: "Mozilla/5.0"},
		Currency: "EUR",
		Order:    event.Order{ID: "1042", Total: 59.9},
	}, nil)
	if err != nil {
		log.Fatal(err)
	}
	if err := client.Track(context.Background(), purchase); err != nil {
		log.Fatal(err)
	}

	for _, e := range finish() {
		fmt.Println(e.Name, e.ID, e.Value, e.Currency)
		fmt.Println(e.User["em"])
	}
	// Output:
	// Purchase order-1042 59.9 EUR
	// [14e5ad031b2dd53ed7373134a51aa22f837b052180b6a98567181bb60da22129]
}

func ExampleClient_ReportEvent() {
	client, finish := start()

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
		log.Fatal(err)
	}

	for _, e := range finish() {
		fmt.Println(e.Name, e.Value, e.Currency)
	}
	// Output: GiftWrapped 2.5 EUR
}

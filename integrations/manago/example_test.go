package manago_test

import (
	"context"
	"fmt"
	"log"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/manago"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

// start returns a client that calls a local fake. In an app, postlude.Open
// makes the client.
func start() (*manago.Client, *vendortest.Demo) {
	demo := vendortest.StartDemo()
	client, err := manago.New(demo.Runner, event.Policy{}, sandboxConfig(demo.Sandbox))
	if err != nil {
		log.Panic(err)
	}
	return client, demo
}

func ExampleClient_UpsertContact() {
	client, demo := start()
	defer demo.Stop()

	ctx := context.Background()
	err := client.UpsertContact(ctx, manago.Contact{
		Email: "eleni@mail.example", Name: "Eleni K", Tags: []string{"NEWSLETTER"},
		EmailSubscription: manago.OptIn, // the phone's stays as it is
	})
	if err != nil {
		log.Panic(err)
	}
	demo.Flush()

	fmt.Println(client.HasContact(ctx, "eleni@mail.example").Value.Found)
	// Output: true
}

func ExampleClient_ReportEvent_cart() {
	demo := vendortest.StartDemo() // a runner and the fake vendors
	defer demo.Stop()
	cartIDs := make(chan string, 2) // a shop would keep the id with the cart
	cfg := sandboxConfig(demo.Sandbox)
	cfg.OnReceipt = func(_ context.Context, r manago.Receipt) {
		if r.EventType == manago.EventCart {
			cartIDs <- r.EventID
		}
	}
	client, err := manago.New(demo.Runner, event.Policy{}, cfg)
	if err != nil {
		log.Panic(err)
	}

	cart := manago.Event{Type: manago.EventCart, Email: "eleni@mail.example", Products: []string{"411"}, Value: 12}
	if err := client.ReportEvent(context.Background(), cart); err != nil {
		log.Panic(err)
	}
	cart.CartID, cart.Products, cart.Value = <-cartIDs, []string{"411", "87"}, 38.4
	if err := client.ReportEvent(context.Background(), cart); err != nil {
		log.Panic(err)
	}
	demo.Flush()

	for _, e := range demo.Sandbox.Manago.Events.All() {
		fmt.Println(e.Type, e.Products, "update:", e.Update)
	}
	// Output:
	// CART [411] update: false
	// CART [411 87] update: true
}

func ExampleClient_ReportEvents() {
	client, demo := start()
	defer demo.Stop()

	ctx, end := demo.Runner.Begin(context.Background())
	err := client.ReportEvents(ctx, []manago.Event{
		{Email: "eleni@mail.example", Type: manago.EventReturn, Products: []string{"411"}, Value: 12},
		{Email: "jan@mail.example", Type: manago.EventSurvey, Details: map[int]string{1: "very good"}},
	})
	if err != nil {
		log.Panic(err)
	}
	end()
	demo.Flush()

	stats := demo.Sandbox.Manago.Stats()
	fmt.Println(stats.Taken, "events in", stats.Requests, "call")
	// Output: 2 events in 1 call
}

func ExampleClient_PurchasedTogether() {
	client, demo := start()
	defer demo.Stop()

	for _, fault := range []sandbox.Fault{sandbox.Healthy, sandbox.ServerError} {
		demo.Sandbox.Manago.SetFault(fault)
		related := client.PurchasedTogether(context.Background(), "411")
		fmt.Println(len(related.Value), "products; stale:", related.Stale, "cause:", related.Err)
	}
	// Output:
	// 4 products; stale: false cause: <nil>
	// 4 products; stale: true cause: manago: HTTP 500: server error
}

func ExampleClient_LastViewed() {
	client, demo := start()
	defer demo.Stop()

	// Behind the middleware, "" stands for the request's smuuid cookie.
	for _, browserID := range []string{"browser-1", ""} {
		viewed := client.LastViewed(context.Background(), browserID)
		fmt.Printf("%d products; skipped: %q\n", len(viewed.Value), viewed.Skipped)
	}
	// Output:
	// 4 products; skipped: ""
	// 0 products; skipped: "no_contact"
}

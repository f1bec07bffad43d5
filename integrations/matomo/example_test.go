package matomo_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/matomo"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

// start returns a client that calls a local fake. In an app, postlude.Open
// makes the client.
func start() (*matomo.Client, *vendortest.Demo) {
	demo := vendortest.StartDemo()
	env := demo.Sandbox.Env()
	client, err := matomo.New(demo.Runner, event.Policy{}, matomo.Config{
		URL: env["APP_MATOMO_URL"], SiteID: env["APP_MATOMO_SITE_ID"], TokenAuth: env["APP_MATOMO_TOKEN_AUTH"],
	})
	if err != nil {
		log.Panic(err)
	}
	return client, demo
}

func ExampleClient_ReportGoal() {
	client, demo := start()
	defer demo.Stop()

	err := client.ReportGoal(context.Background(), matomo.Goal{
		Visit:   matomo.Visit{Dimensions: map[int]string{2: "wholesale"}},
		ID:      1,
		Revenue: new(5.0),
	})
	if err != nil {
		log.Panic(err)
	}
	demo.Flush()

	for _, e := range demo.Sandbox.Matomo.Entries.All() {
		fmt.Println(e.Kind, e.Revenue, e.Params.Get("dimension2"))
	}
	// Output: goal 5 wholesale
}

func ExampleClient_ReportOrder() {
	client, demo := start()
	defer demo.Stop()

	err := client.ReportOrder(context.Background(), matomo.Order{
		ID:    "1042",
		Total: 30,
		Items: []event.Item{
			{SKU: "411", Name: "Mug", Price: 12, Quantity: 2},
			{SKU: "411", Name: "Mug", Price: 6}, // the third at half price
		},
	})
	if err != nil {
		log.Panic(err)
	}
	demo.Flush()

	for _, e := range demo.Sandbox.Matomo.Entries.All() {
		fmt.Println(e.Kind, e.OrderID, e.Params.Get("ec_items"))
	}
	// Output: order 1042 [["411","Mug","",10,3]]
}

// One Visit can serve all that happens on a page.
func ExampleVisit() {
	client, demo := start()
	defer demo.Stop()

	// Behind the middleware, the URL comes from the request.
	visit := matomo.Visit{Page: event.Page{URL: "https://shop.example/mugs"}, Visitor: event.Visitor{ID: "s-77"}}
	ctx, end := demo.Runner.Begin(context.Background())
	err := errors.Join(
		client.ReportPageView(ctx, visit),
		client.ReportSearch(ctx, matomo.Search{Visit: visit, Keyword: "mug", Results: new(3)}),
		client.ReportProductView(ctx, matomo.ProductView{Visit: visit, SKU: "411", Price: 12}),
		client.ReportEvent(ctx, matomo.Event{Visit: visit, Category: "video", Action: "play"}),
		client.ReportCart(ctx, matomo.Cart{Visit: visit, Items: []event.Item{{SKU: "411", Price: 12}}}),
	)
	if err != nil {
		log.Panic(err)
	}
	end()
	demo.Flush()

	kinds := map[string]int{}
	for _, e := range demo.Sandbox.Matomo.Entries.All() {
		kinds[e.Kind]++
	}
	fmt.Println(kinds)
	// Output: map[cart:1 event:1 page:2 search:1]
}

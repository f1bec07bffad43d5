package matomo_test

import (
	"context"
	"fmt"
	"log"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/matomo"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/runner"
)

// start returns a client that reports to a local stand-in, and a function that
// delivers what was deferred and returns what arrived. In an app, postlude.Open
// makes the client.
func start() (*matomo.Client, func() []sandbox.MatomoEntry) {
	vendors, err := sandbox.Start(sandbox.Config{})
	if err != nil {
		log.Fatal(err)
	}
	r, err := runner.New(runner.Config{})
	if err != nil {
		log.Fatal(err)
	}
	env := vendors.Env()
	client, err := matomo.New(r, event.Policy{}, matomo.Config{
		URL: env["APP_MATOMO_URL"], SiteID: env["APP_MATOMO_SITE_ID"], TokenAuth: env["APP_MATOMO_TOKEN_AUTH"],
	})
	if err != nil {
		log.Fatal(err)
	}
	return client, func() []sandbox.MatomoEntry {
		defer vendors.Close()
		defer client.Close()
		if err := r.Shutdown(context.Background()); err != nil {
			log.Print(err)
		}
		return vendors.Matomo.Entries.All()
	}
}

func ExampleClient_ReportGoal() {
	client, finish := start()

	err := client.ReportGoal(context.Background(), matomo.Goal{
		Visit:   matomo.Visit{Dimensions: map[int]string{2: "wholesale"}},
		ID:      1,
		Revenue: new(5.0),
	})
	if err != nil {
		log.Fatal(err)
	}

	for _, e := range finish() {
		fmt.Println(e.Kind, e.Revenue, e.Params.Get("dimension2"))
	}
	// Output: goal 5 wholesale
}

func ExampleClient_ReportOrder() {
	client, finish := start()

	err := client.ReportOrder(context.Background(), matomo.Order{
		ID:    "1042",
		Total: 30,
		Items: []event.Item{
			{SKU: "411", Name: "Mug", Price: 12, Quantity: 2},
			{SKU: "411", Name: "Mug", Price: 6}, // the third at half price
		},
	})
	if err != nil {
		log.Fatal(err)
	}

	for _, e := range finish() {
		fmt.Println(e.Kind, e.OrderID, e.Params.Get("ec_items"))
	}
	// Output: order 1042 [["411","Mug","",10,3]]
}

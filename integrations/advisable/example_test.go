package advisable_test

import (
	"context"
	"fmt"
	"log"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/advisable"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

// start returns a client that calls a local fake. In an app, postlude.Open
// makes the client.
func start() (*advisable.Client, *vendortest.Demo) {
	demo := vendortest.StartDemo()
	client, err := advisable.New(demo.Runner, event.Policy{}, sandboxConfig(demo.Sandbox))
	if err != nil {
		log.Panic(err)
	}
	return client, demo
}

func ExampleClient_ItemsToItem() {
	client, demo := start()
	defer demo.Stop()

	for _, fault := range []sandbox.Fault{sandbox.Healthy, sandbox.ServerError} {
		demo.Sandbox.Advisable.SetFault(fault)
		related := client.ItemsToItem(context.Background(), advisable.Query{ItemID: "411", Count: 3})
		fmt.Println(len(related.Value.IDs), "items; stale:", related.Stale, "cause:", related.Err)
	}
	// Output:
	// 3 items; stale: false cause: <nil>
	// 3 items; stale: true cause: advisable: HTTP 500: server error
}

func ExampleClient_ReportInteraction() {
	client, demo := start()
	defer demo.Stop()

	ctx := context.Background()
	if err := client.CreateUser(ctx, advisable.User{ID: "5021", Name: "Eleni K"}); err != nil {
		log.Panic(err)
	}
	err := client.ReportInteraction(ctx, advisable.Interaction{Type: advisable.Rating, UserID: "5021", ItemID: "411", Value: 4.5})
	if err != nil {
		log.Panic(err)
	}
	demo.Flush()

	for _, rating := range client.Interactions(ctx, "5021", advisable.Rating).Value {
		fmt.Println(rating.ItemID, rating.Value)
	}
	// Output: 411 4.5
}

func ExampleClient_More() {
	client, demo := start()
	defer demo.Stop()

	ctx := context.Background()
	first := client.ItemsToUser(ctx, advisable.Query{UserID: "5021", Count: 2})
	next := client.More(ctx, advisable.Query{RecommendationID: first.Value.ID, Count: 3})
	fmt.Println(len(first.Value.IDs), "items, then", len(next.Value.IDs))
	// Output: 2 items, then 3
}

// Correct an assumed path once the vendor has given you the real one.
func ExamplePaths() {
	demo := vendortest.StartDemo() // a runner and the fake vendors
	defer demo.Stop()
	cfg := sandboxConfig(demo.Sandbox)
	cfg.Paths.Popular = "/v1/best-sellers?limit={count}"
	client, err := advisable.New(demo.Runner, event.Policy{}, cfg)
	if err != nil {
		log.Panic(err)
	}

	client.Popular(context.Background(), advisable.Query{Count: 8})
	fmt.Println(demo.Sandbox.Advisable.Calls.All()[0].Path)
	// Output: /v1/best-sellers
}

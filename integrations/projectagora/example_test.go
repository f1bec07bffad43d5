package projectagora_test

import (
	"context"
	"fmt"
	"log"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/integrations/projectagora"
	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/internal/checks/vendortest"
)

// start returns a client that calls a local fake. In an app, postlude.Open
// makes the client.
func start() (*projectagora.Client, *vendortest.Demo) {
	demo := vendortest.StartDemo()
	client, err := projectagora.New(demo.Runner, event.Policy{}, sandboxConfig(demo.Sandbox))
	if err != nil {
		log.Panic(err)
	}
	return client, demo
}

func ExampleClient_StartAds() {
	client, demo := start()
	defer demo.Stop()

	page := func(ctx context.Context) {
		wait := client.StartAds(ctx, projectagora.AdRequest{Placement: projectagora.SponsoredProducts, MaxAds: 2, SessionID: "s-77"})
		// The page does its own work here.
		ads := wait()
		for _, ad := range ads.Value.Products {
			if err := client.ReportImpression(ctx, ad.ID); err != nil {
				log.Print(err)
			}
		}
		fmt.Println(len(ads.Value.Products), "ads; cause:", ads.Err)
	}

	page(context.Background())
	demo.Flush()
	fmt.Println(demo.Sandbox.ProjectAgora.Impressions.Total(), "impressions")
	demo.Sandbox.ProjectAgora.SetFault(sandbox.Throttle)
	page(context.Background())
	// Output:
	// 2 ads; cause: <nil>
	// 2 impressions
	// 0 ads; cause: projectagora: HTTP 429: throttled: Too Many Requests
}

func ExampleClient_BannerX() {
	client, demo := start()
	defer demo.Stop()

	banners := client.BannerX(context.Background(), projectagora.AdRequest{
		Placement: projectagora.BannerHome, MaxAds: 1, ContentStandardID: "standard-1", SlotIDs: []string{"top"},
	})
	for _, banner := range banners.Value {
		fmt.Println(banner.SlotID+":", banner.Heading)
	}
	// Output: top: This week's pick
}

func ExampleClient_ReportOrder() {
	client, demo := start()
	defer demo.Stop()

	err := client.ReportOrder(context.Background(), projectagora.Order{
		ID: "A-1009", SessionID: "s-77",
		Items: []projectagora.OrderItem{{SKU: "411", Quantity: 2, Price: 12, Discount: 2.4, AdID: "display_QWJj"}},
	})
	if err != nil {
		log.Panic(err)
	}
	demo.Flush()

	order := demo.Sandbox.ProjectAgora.Orders.All()[0]
	fmt.Println(order.ID, order.Items[0].Total)
	// Output: A-1009 21.6
}

func ExampleClient_Ads_banners() {
	client, demo := start()
	defer demo.Stop()

	ctx := context.Background()
	ads := client.Ads(ctx, projectagora.AdRequest{
		Placement: projectagora.BannerHome, MaxAds: 1, ContentStandardID: "standard-1", SlotIDs: []string{"top"},
	})
	banner := ads.Value.Banners[0]
	// The shopper follows it, in a later request.
	if err := client.ReportClick(ctx, banner.ID); err != nil {
		log.Panic(err)
	}
	demo.Flush()

	fmt.Println(banner.SlotID, "clicks:", demo.Sandbox.ProjectAgora.Clicks.Total())
	// Output: top clicks: 1
}

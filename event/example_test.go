package event_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"

	"github.com/postlude-dev/postlude/event"
)

func ExamplePolicy_Prepare() {
	r := httptest.NewRequest(http.MethodGet, "https://shop.example/thanks?order=1042&token=s3cret", nil)
	r.RemoteAddr = "10.0.0.5:41000"
	r.Header.Set("X-Forwarded-For", "203.0.113.7")
	r.Header.Set("Cookie", "session=s3cret; _fbp=fb.1.1797840000000.482910375")

	policy := event.Policy{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}
	e, err := policy.Prepare(event.Event{
		Type:     event.Purchase,
		Currency: "EUR",
		Order:    event.Order{ID: "1042", Total: 59.9},
		Consent:  event.Consent{Analytics: new(false)},
	}, r)
	if err != nil {
		fmt.Println(err)
		return
	}
	fmt.Println(e.ID, e.Page.URL)
	fmt.Println(e.Visitor.IP, e.Visitor.Cookies)
	fmt.Println("analytics:", e.Analytics, "marketing:", e.Marketing)
	// Output:
	// order-1042 https://shop.example/thanks?order=1042
	// 203.0.113.7 map[_fbp:fb.1.1797840000000.482910375]
	// analytics: false marketing: true
}

func ExampleFieldError() {
	_, err := event.Policy{}.Prepare(event.Event{Type: event.Purchase}, nil)
	fmt.Println(err)
	// Output:
	// event: order.id is required for a purchase
	// event: currency is required for a purchase
}

func ExampleEvent_UnmarshalJSON() {
	var e event.Event
	err := json.Unmarshal([]byte(`{"type":"purchase","time":1797847200,"page":[],"order":{"id":1042,"total":"59.90"}}`), &e)
	fmt.Println(e.Time, e.Order.ID, e.Order.Total, err)

	fmt.Println(json.Unmarshal([]byte(`{"type":"purchase","order":{"total":"1,234"}}`), &e))
	// Output:
	// 2026-12-21 10:00:00 +0000 UTC 1042 59.9 <nil>
	// event: order.total is ambiguous: its comma may mark thousands or decimals; write it as 1234 or 1.234
}

func ExampleSum() {
	fmt.Println(event.Sum(event.Item{SKU: "411", Price: 19.99, Quantity: 3}))
	// Output: 59.97
}

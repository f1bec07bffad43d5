package runner_test

import (
	"context"
	"fmt"
	"time"

	"github.com/postlude-dev/postlude/runner"
)

// printing returns a service that prints each task and then tells sent.
func printing(name string, sent chan<- time.Time) runner.Service[string] {
	return runner.Service[string]{Name: name, Send: func(_ context.Context, batch []string) error {
		fmt.Println("sending", batch[0])
		sent <- time.Now()
		return nil
	}}
}

func ExampleAfter() {
	r, _ := runner.New(runner.Config{})
	defer r.Shutdown(context.Background()) //nolint:errcheck // See the package's example.
	sent, began := make(chan time.Time, 1), time.Now()
	mail, _ := runner.Register(r, printing("mail", sent))

	_ = mail.Defer(context.Background(), "welcome", runner.After(100*time.Millisecond))
	fmt.Println("early:", (<-sent).Sub(began) < 100*time.Millisecond)
	// Output:
	// sending welcome
	// early: false
}

func ExampleLane_Cancel() {
	ctx, ended := context.Background(), make(chan runner.Outcome, 1)
	r, _ := runner.New(runner.Config{OnOutcome: func(o runner.Outcome) { ended <- o }})
	defer r.Shutdown(ctx) //nolint:errcheck // See the package's example.
	mail, _ := runner.Register(r, printing("mail", nil))

	request, end := r.Begin(ctx)
	_ = mail.Defer(request, "reminder", runner.Key("cart-77"))
	_ = mail.Cancel(ctx, "cart-77")
	end()
	fmt.Println((<-ended).Reason)
	// Output: cancelled
}

func ExampleUnique() {
	r, _ := runner.New(runner.Config{})
	defer r.Shutdown(context.Background()) //nolint:errcheck // See the package's example.
	mail, _ := runner.Register(r, printing("mail", make(chan time.Time, 3)))

	for range 3 {
		_ = mail.Defer(context.Background(), "back in stock", runner.Unique("user-5021/sku-411", 24*time.Hour))
	}
	// Output: sending back in stock
}

func ExampleInOrder() {
	r, _ := runner.New(runner.Config{})
	defer r.Shutdown(context.Background()) //nolint:errcheck // See the package's example.
	service := printing("erp", make(chan time.Time, 3))
	service.Ordered = true
	erp, _ := runner.Register(r, service)

	for _, state := range []string{"placed", "paid", "shipped"} {
		_ = erp.Defer(context.Background(), state, runner.InOrder("order-1042"))
	}
	// Output:
	// sending placed
	// sending paid
	// sending shipped
}

// APP_<S>_FLEET_RATE_PER_SECOND sets the same limit.
func ExampleService_fleetRate() {
	r, _ := runner.New(runner.Config{})
	defer r.Shutdown(context.Background()) //nolint:errcheck // See the package's example.
	sent, began := make(chan time.Time, 3), time.Now()
	service := printing("sms", sent)
	service.FleetRatePerSecond = 2
	sms, _ := runner.Register(r, service)

	for range 3 {
		_ = sms.Defer(context.Background(), "code")
	}
	_, _, last := <-sent, <-sent, <-sent
	fmt.Println("the third waited:", last.Sub(began) > 400*time.Millisecond)
	// Output:
	// sending code
	// sending code
	// sending code
	// the third waited: true
}

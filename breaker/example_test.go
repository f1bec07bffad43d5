package breaker_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/postlude-dev/postlude/breaker"
)

func Example() {
	registry, err := breaker.NewRegistry(breaker.Config{})
	if err != nil {
		log.Panic(err)
	}
	defer registry.Close()
	b, err := registry.Get("payment-api")
	if err != nil {
		log.Panic(err)
	}

	for range 4 {
		err := b.Do(context.Background(), func(context.Context) error { return errors.New("connection refused") })
		fmt.Println(errors.Is(err, breaker.ErrOpen), err)
	}
	// Output:
	// false connection refused
	// false connection refused
	// false connection refused
	// true breaker: "payment-api" is open
}

// open returns a registry with one breaker, for the examples.
func open(config breaker.Config) (*breaker.Registry, *breaker.Breaker) {
	registry, err := breaker.NewRegistry(config)
	if err != nil {
		log.Panic(err)
	}
	b, err := registry.Get("payment-api")
	if err != nil {
		log.Panic(err)
	}
	return registry, b
}

func ExampleCall() {
	_, b := open(breaker.Config{})
	price, err := breaker.Call(context.Background(), b, func(context.Context) (int, error) { return 1999, nil })
	fmt.Println(price, err)
	// Output: 1999 <nil>
}

func ExampleBreaker_Allow() {
	_, b := open(breaker.Config{})
	permit, err := b.Allow(context.Background())
	if err != nil {
		return // refused
	}
	permit.Done(&breaker.StatusError{Code: 503})
	fmt.Println(b.Status().Failures)
	// Output: 1
}

func ExampleMark() {
	_, b := open(breaker.Config{})
	err := b.Do(context.Background(), func(context.Context) error {
		return breaker.Mark(errors.New("card declined"), breaker.Success)
	})
	fmt.Println(err, b.Status().Failures)
	// Output: card declined 0
}

func ExamplePause() {
	_, b := open(breaker.Config{})
	_ = b.Do(context.Background(), func(context.Context) error {
		return breaker.Pause(errors.New("quota used up"), 2*time.Minute)
	})
	fmt.Println(b.Status().State, b.Status().Cooldown)
	// Output: open 2m0s
}

func ExampleSettings() {
	_, b := open(breaker.Config{Settings: func(string) (breaker.Settings, error) {
		return breaker.Settings{Strategy: breaker.Rate, FailureRate: 25, MinRequests: 4}, nil
	}})
	for _, result := range []error{nil, nil, nil, errors.New("timeout")} {
		_ = b.Do(context.Background(), func(context.Context) error { return result })
	}
	fmt.Println(b.Status().State)
	// Output: open
}

func ExampleBreaker_ForceOpen() {
	ctx := context.Background()
	registry, b := open(breaker.Config{OnTransition: func(t breaker.Transition) { fmt.Println("hook:", t.From, "to", t.To) }})
	if err := b.ForceOpen(ctx, "ops", "maintenance"); err != nil {
		log.Panic(err)
	}
	registry.Close() // waits for the hook

	history, err := registry.History(ctx, 1)
	fmt.Println(history[0].Reason, history[0].Who, history[0].Why, err)
	// Output:
	// hook: closed to open
	// forced_open ops maintenance <nil>
}

func ExampleCache() {
	_, b := open(breaker.Config{})
	prices := breaker.Cache[string, int]{Size: 10_000, MaxAge: time.Hour}
	for _, failure := range []error{nil, errors.New("timeout")} {
		fmt.Println(prices.Do(context.Background(), "sku-1", func(ctx context.Context) (int, error) {
			return breaker.Call(ctx, b, func(context.Context) (int, error) { return 1999, failure })
		}))
	}
	// Output:
	// 1999 false <nil>
	// 1999 true <nil>
}

package runner_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/filequeue"
)

func Example() {
	r, err := runner.New(runner.Config{})
	if err != nil {
		panic(err)
	}
	type Signup struct{ Email string }
	signups, err := runner.Register(r, runner.Service[Signup]{
		Name: "newsletter", BatchSize: 100,
		Send: func(_ context.Context, batch []Signup) error {
			fmt.Println("sending", batch)
			return nil
		},
	})
	if err != nil {
		panic(err)
	}

	handler := r.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) {
		err := signups.Defer(req.Context(), Signup{Email: "a@example.com"})
		fmt.Println("handler done:", err)
	}))
	handler.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/signup", nil))

	ctx, cancel := context.WithTimeout(context.Background(), 15*time.Second)
	defer cancel()
	fmt.Println("shutdown:", r.Shutdown(ctx))
	// Output:
	// handler done: <nil>
	// sending [{a@example.com}]
	// shutdown: <nil>
}

func ExampleRunner_Defer() {
	r, _ := runner.New(runner.Config{})
	defer r.Shutdown(context.Background()) //nolint:errcheck // See the package's example.
	say := func(text string) func(context.Context) error {
		return func(context.Context) error { fmt.Println(text); return nil }
	}

	ctx, end := r.Begin(context.Background())
	_ = r.Defer(ctx, "warm-cache", say("cache warmed"), runner.Priority(runner.PriorityLow), runner.MaxCost(time.Second))
	_ = r.Defer(ctx, "reindex", say("product indexed"), runner.Guard("search"))
	fmt.Println(runner.Pending(ctx), "pending")
	end()
	// Output:
	// 2 pending
	// product indexed
	// cache warmed
}

func ExampleEach() {
	ctx := context.Background()
	r, _ := runner.New(runner.Config{Logger: slog.New(slog.DiscardHandler)})
	defer r.Shutdown(ctx) //nolint:errcheck // See the package's example.
	ratings, _ := runner.Register(r, runner.Service[int]{
		Name: "ratings", BatchSize: 10,
		Send: func(_ context.Context, batch []int) error {
			answers := make([]error, len(batch))
			for i, stars := range batch {
				if stars > 5 {
					answers[i] = runner.Rejected(errors.New("more than 5 stars"))
				}
			}
			return runner.Each(answers)
		},
	})
	_ = ratings.Defer(ctx, 4)
	_ = ratings.Defer(ctx, 9, runner.ID("review-17"))
	_ = r.Flush(ctx)

	status, _ := r.Status(ctx)
	fmt.Printf("%+v\n", status.Services["ratings"].Tasks)
	dead, _ := r.DeadLetters(ctx, "ratings", "", 10)
	fmt.Println(dead[0].TaskID, dead[0].Reason, dead[0].Message)
	// Output:
	// {Accepted:2 InFlight:0 Delivered:1 Queued:0 Dead:1 Dropped:0}
	// review-17 rejected more than 5 stars
}

func ExampleKey() {
	r, _ := runner.New(runner.Config{OnOutcome: func(o runner.Outcome) { fmt.Println(o.ID, o.Fate, "("+o.Reason+")") }})
	defer r.Shutdown(context.Background()) //nolint:errcheck // See the package's example.
	consents, _ := runner.Register(r, runner.Service[bool]{Name: "crm", Send: func(context.Context, []bool) error { return nil }})

	ctx, end := r.Begin(context.Background())
	_ = consents.Defer(ctx, true, runner.ID("opt-in"), runner.Key("user-5021"))
	_ = consents.Defer(ctx, false, runner.ID("opt-out"), runner.Key("user-5021"))
	end()
	// Output:
	// opt-in dropped (superseded)
	// opt-out delivered ()
}

func ExampleDurable() {
	ctx := context.Background()
	dir, _ := os.MkdirTemp("", "postlude")
	defer os.RemoveAll(dir)
	queue, _ := filequeue.Open(ctx, filepath.Join(dir, "queue.db"), filequeue.Config{})
	defer queue.Close()
	r, _ := runner.New(runner.Config{Queue: queue, Mode: runner.ModeQueue})
	defer r.Shutdown(ctx) //nolint:errcheck // See the package's example.
	orders, _ := runner.Register(r, runner.Service[string]{Name: "erp", Send: func(context.Context, []string) error { return nil }})

	err := orders.Defer(ctx, "order-1042", runner.Durable())
	status, _ := r.Status(ctx)
	fmt.Println(err, status.Services["erp"].Tasks.Queued, "queued in", status.Queue.Kind)
	// Output: <nil> 1 queued in sqlite
}

func ExampleDiscard() {
	r, _ := runner.New(runner.Config{OnOutcome: func(o runner.Outcome) { fmt.Println(o.ID, o.Fate, o.Reason) }})
	defer r.Shutdown(context.Background()) //nolint:errcheck // See the package's example.

	ctx, end := r.Begin(context.Background())
	defer end()
	_ = r.Defer(ctx, "send-receipt", func(context.Context) error { return nil })
	runner.Discard(ctx) // the order was rolled back
	// Output: send-receipt dropped discarded
}

func ExampleUnsure() {
	ctx := context.Background()
	r, _ := runner.New(runner.Config{Logger: slog.New(slog.DiscardHandler)})
	defer r.Shutdown(ctx) //nolint:errcheck // See the package's example.
	answers := []error{runner.Unsure(errors.New("connection reset")), nil}
	sent := make(chan string, len(answers))
	texts, _ := runner.Register(r, runner.Service[string]{
		Name: "sms", Concurrency: 1, OnUnsure: runner.OnUnsureDead,
		Send: func(ctx context.Context, _ []string) (answer error) {
			sent <- runner.IDs(ctx)[0] // an idempotency key
			answer, answers = answers[0], answers[1:]
			return answer
		},
	})
	_ = texts.Defer(ctx, "Your parcel is on its way", runner.ID("parcel-7"))
	_ = r.Flush(ctx)

	// A person has found that it never arrived.
	retried, _ := r.RetryAllDead(ctx, "sms")
	fmt.Println(retried, <-sent, <-sent)
	// Output: 1 parcel-7 parcel-7
}

func ExampleLane_Do() {
	ctx := context.Background()
	r, _ := runner.New(runner.Config{Logger: slog.New(slog.DiscardHandler)})
	defer r.Shutdown(ctx) //nolint:errcheck // See the package's example.
	crm, _ := runner.Register(r, runner.Service[string]{Name: "crm", Send: func(context.Context, []string) error { return nil }})

	lookUp := func(context.Context) error { return runner.Throttled(errors.New("too many requests"), time.Minute) }
	fmt.Println(crm.Do(ctx, lookUp))
	fmt.Println(errors.Is(crm.Do(ctx, lookUp), breaker.ErrOpen))
	// Output:
	// too many requests
	// true
}

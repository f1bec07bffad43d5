package main

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"time"
)

const (
	usPerRequest metric = "µs a request"

	deferSide   = "Postlude, Defer a 400-byte task"
	trackSide   = "Postlude, Track a purchase for Meta"
	enqueueSide = "asynq, Enqueue a 400-byte task"

	// burst is the number of requests that are timed in one piece.
	burst = 1000
)

var handlerRow = row{
	name: "handler", title: "what a handler pays", rounds: 7,
	sides: []side{
		{enqueueSide, enqueueInHandler},
		{deferSide, deferCalls(tasks(batchSize), 50_000)},
		{trackSide, deferCalls(hotPurchases, 15_000)},
		{"Postlude, Track a purchase for all five vendors", deferCalls(purchasesForAll, 3000)},
		{"Postlude, that Defer with middleware, while sending", deferInHandler(tasks(batchSize), 50_000)},
		{"Postlude, that Track with middleware, while sending", deferInHandler(hotPurchases, 15_000)},
	},
	targets: []target{
		times("Defer is 22 times as fast as Enqueue", usPerRequest, enqueueSide, deferSide, 22),
		times("Track is 4 times as fast as Enqueue", usPerRequest, enqueueSide, trackSide, 4),
	},
}

var middlewareRow = row{
	name: "middleware", title: "a request that defers nothing", rounds: 7,
	sides: []side{
		{"an empty handler", emptyHandler(false)},
		{"Postlude's middleware round it", emptyHandler(true)},
	},
}

// deferCalls times only the call that replaces asynq's Enqueue. Each has a scope
// of its own, which ends after the burst, so that, as with asynq, no delivery is timed.
func deferCalls(work workload, requests int) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		n := t.size(requests)
		s, err := work(ctx, t, t.dataDir(), t.sink(n))
		var spent time.Duration
		for first := 0; first < n && err == nil; first += burst {
			scopes, ends := make([]context.Context, min(burst, n-first)), make([]func(), min(burst, n-first))
			for i := range scopes {
				scopes[i], ends[i] = s.Runner.Begin(ctx)
			}
			start := time.Now()
			for i, scope := range scopes {
				err = cmp.Or(err, s.handle(scope, first+i))
			}
			spent += time.Since(start)
			for _, end := range ends {
				end()
			}
			err = cmp.Or(err, s.Runner.Flush(ctx))
		}
		t.record(usPerRequest, per(spent, time.Microsecond, n))
		return err
	}
}

// deferInHandler times whole requests while the same process delivers their tasks.
func deferInHandler(work workload, requests int) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		n := t.size(requests)
		s, err := work(ctx, t, t.dataDir(), t.sink(n))
		if err != nil {
			return err
		}
		return t.timeRequests(ctx, n, s.handle, s.Middleware, s.Runner.Flush)
	}
}

// enqueueInHandler times requests while nothing else uses their Redis.
func enqueueInHandler(ctx context.Context, t *trial) error {
	r, err := t.redis(ctx)
	if err != nil {
		return err
	}
	n := t.size(2000)
	err = t.timeRequests(ctx, n, enqueuer(r, false), func(h http.Handler) http.Handler { return h }, func(context.Context) error { return nil })
	if err != nil {
		return err
	}
	queued, err := r.queued()
	if err == nil && queued != n {
		err = fmt.Errorf("%d of %d tasks are queued", queued, n)
	}
	return err
}

// timeRequests serves n requests one after another, with no network in between.
// After each burst it calls flush, which is not timed.
func (t *trial) timeRequests(ctx context.Context, n int, handle emitter, middleware func(http.Handler) http.Handler, flush func(context.Context) error) error {
	var (
		i     int
		err   error
		spent time.Duration
	)
	handler := middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { err = handle(r.Context(), i) }))
	w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodPost, "https://shop.example/pay", nil)
	for i < n && err == nil {
		start := time.Now()
		for end := min(i+burst, n); i < end && err == nil; i++ {
			handler.ServeHTTP(w, r)
		}
		spent += time.Since(start)
		err = cmp.Or(err, flush(ctx))
	}
	t.record(usPerRequest, per(spent, time.Microsecond, n))
	return err
}

func emptyHandler(wrapped bool) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		app, err := t.open(ctx, t.dataDir())
		if err != nil {
			return err
		}
		var handler http.Handler = http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})
		if wrapped {
			handler = app.Middleware(handler)
		}
		w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil)
		return t.timeCalls(t.size(500_000), func() error {
			handler.ServeHTTP(w, r)
			return nil
		})
	}
}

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
	name: "handler", title: "what a request pays, the middleware included", rounds: 7,
	sides: []side{
		{enqueueSide, enqueueInHandler},
		{deferSide, deferInHandler(tasks(batchSize), 50_000, false)},
		{trackSide, deferInHandler(purchases, 15_000, false)},
		{"Postlude, such a task while sending flat out", deferInHandler(tasks(batchSize), 50_000, true)},
		{"Postlude, such a purchase while sending flat out", deferInHandler(purchases, 15_000, true)},
	},
	targets: []target{
		times("Defer is 50 times as fast as Enqueue", usPerRequest, enqueueSide, deferSide, 50),
		times("Track is 10 times as fast as Enqueue", usPerRequest, enqueueSide, trackSide, 10),
	},
}

var middlewareRow = row{
	name: "middleware", title: "a request that defers nothing", rounds: 7,
	sides: []side{
		{"an empty handler", emptyHandler(false)},
		{"Postlude's middleware round it", emptyHandler(true)},
	},
}

// deferInHandler times requests. Unless sending is set, the sink keeps its answers
// until the end of each burst, so that, as with asynq, no delivery is timed.
func deferInHandler(work workload, requests int, sending bool) func(context.Context, *trial) error {
	return func(ctx context.Context, t *trial) error {
		n := t.size(requests)
		to := t.sink(n)
		s, err := work(ctx, t, t.dataDir(), to)
		if err != nil {
			return err
		}
		if sending {
			return t.timeRequests(ctx, n, s.handle, s.Middleware, s.Runner.Flush)
		}
		to.busy.Lock()
		defer to.busy.Unlock()
		return t.timeRequests(ctx, n, s.handle, s.Middleware, func(ctx context.Context) error {
			to.busy.Unlock()
			defer to.busy.Lock()
			return s.Runner.Flush(ctx)
		})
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

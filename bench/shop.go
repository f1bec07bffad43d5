package main

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/runner"
)

const (
	// batchSize is that of the service of our own. Meta's is 1,000.
	batchSize = 100
	// A producer flushes after flushEvery tasks, so that its lane never overflows to the queue.
	flushEvery = 8000
)

// variables are an app's settings. All that they leave out is at its default.
type variables map[string]string

func (v variables) with(name, value string) variables {
	next := variables{}
	maps.Copy(next, v)
	next[name] = value
	return next
}

func (v variables) queueMode() variables { return v.with("APP_DEFERRED_TASK_MODE", "queue") }

func (v variables) on(r *redisServer) variables {
	return v.with("APP_DEFERRED_TASK_REDIS_URL", "redis://"+r.addr)
}

func (v variables) metaAt(s *sink) variables {
	return v.with("APP_META_URL", s.url).with("APP_META_PIXEL_ID", "1").with("APP_META_ACCESS_TOKEN", "bench-token")
}

// A store returns the variables that choose where the queue is.
type store func(context.Context, *trial) (variables, error)

func onFile(_ context.Context, t *trial) (variables, error) { return t.dataDir(), nil }

func onRedis(ctx context.Context, t *trial) (variables, error) {
	r, err := t.redis(ctx)
	if err != nil {
		return nil, err
	}
	return t.dataDir().on(r), nil
}

func (t *trial) dataDir() variables {
	return variables{"APP_DEFERRED_TASK_DATA_DIR": filepath.Join(t.dir, "data")}
}

// open starts an app in this process, until the end of the trial.
func (t *trial) open(ctx context.Context, vars variables) (*postlude.App, error) {
	cfg, err := config.Load(vars)
	if err != nil {
		return nil, err
	}
	cfg.Logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError}))
	if vars["APP_DEFERRED_TASK_MODE"] == "queue" { // It would report that nobody sends, which some trials intend.
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	app, err := postlude.New(ctx, cfg)
	if err != nil {
		return nil, err
	}
	t.atEnd(func() error { return shutdown(app, time.Minute) })
	return app, nil
}

func shutdown(app *postlude.App, within time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), within)
	defer cancel()
	return app.Shutdown(ctx)
}

// A shop is an app, and what its handler does.
type shop struct {
	*postlude.App
	handle emitter
}

// A workload opens a shop whose events go to the sink.
type workload func(context.Context, *trial, variables, *sink) (*shop, error)

// tasks defers 400-byte tasks to a service that posts a batch as a JSON array.
func tasks(batch int, opts ...runner.Option) workload {
	return func(ctx context.Context, t *trial, vars variables, to *sink) (*shop, error) {
		app, lane, err := t.openSink(ctx, vars, to, runner.Service[task]{BatchSize: batch})
		return &shop{app, func(ctx context.Context, i int) error { return lane.Defer(ctx, newTask(i), opts...) }}, err
	}
}

// orderedTasks is like tasks, with an ordered service and four successive tasks for each key.
func orderedTasks(batch int) workload {
	return func(ctx context.Context, t *trial, vars variables, to *sink) (*shop, error) {
		app, lane, err := t.openSink(ctx, vars, to, runner.Service[task]{BatchSize: batch, Ordered: true})
		return &shop{app, func(ctx context.Context, i int) error {
			return lane.Defer(ctx, newTask(i), runner.InOrder(strconv.Itoa(i/4)))
		}}, err
	}
}

// openSink opens an app, and registers a service that posts to the sink.
func (t *trial) openSink(ctx context.Context, vars variables, to *sink, service runner.Service[task]) (*postlude.App, *runner.Lane[task], error) {
	app, err := t.open(ctx, vars)
	if err != nil {
		return nil, nil, err
	}
	service.Name, service.Send = "sink", func(ctx context.Context, batch []task) error {
		body, err := json.Marshal(batch)
		if err != nil {
			return runner.Rejected(err)
		}
		return to.post(ctx, body)
	}
	if service.BatchSize == 1 {
		service.Concurrency = callers // as the peers have
	}
	lane, err := runner.Register(app.Runner, service)
	return app, lane, err
}

var purchases, namedPurchases = tracking(newPurchase), tracking(newNamedPurchase)

// hotPurchases are of so few shoppers that their data is in the CPU's cache, as a handler's is.
var hotPurchases = tracking(func(i int) event.Event {
	e := allPurchases[i%64]
	e.Order.ID = strconv.Itoa(i)
	return e
})

// tracking tracks events with Meta turned on.
func tracking(newEvent func(int) event.Event) workload {
	return func(ctx context.Context, t *trial, vars variables, to *sink) (*shop, error) {
		app, err := t.open(ctx, vars.metaAt(to))
		return &shop{app, func(ctx context.Context, i int) error { return app.Track(ctx, newEvent(i)) }}, err
	}
}

// purchasesForAll tracks purchases with the fakes of the other four vendors on too.
func purchasesForAll(ctx context.Context, t *trial, vars variables, to *sink) (*shop, error) {
	if _, err := t.vendors(vars); err != nil {
		return nil, err
	}
	return hotPurchases(ctx, t, vars, to)
}

// with adds a variable to the workload's settings.
func (work workload) with(name, value string) workload {
	return func(ctx context.Context, t *trial, vars variables, to *sink) (*shop, error) {
		return work(ctx, t, vars.with(name, value), to)
	}
}

// request handles one event in a scope of its own, as a request would.
func (s *shop) request(ctx context.Context, i int) error {
	ctx, end := s.Runner.Begin(ctx)
	defer end()
	return s.handle(ctx, i)
}

// produce makes n requests, and returns when their tasks are delivered or queued.
func (s *shop) produce(ctx context.Context, n int) error {
	for first := 0; first < n; first += flushEvery {
		request := emitter(func(ctx context.Context, i int) error { return s.request(ctx, first+i) })
		if err := errors.Join(request.produce(ctx, min(flushEvery, n-first)), s.Runner.Flush(ctx)); err != nil {
			return err
		}
	}
	return nil
}

package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strconv"
	"time"

	"github.com/hibiken/asynq"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/integrations/httpservice"
	"github.com/postlude-dev/postlude/internal/checks/simulated"
)

const (
	servedASecond  metric = "tasks delivered a second"
	capacityUsed   metric = "% of the service's capacity used"
	refusedPercent metric = "% of calls refused"
	timeouts       metric = "calls that timed out"
	openings       metric = "openings of the breaker"
	secondsToEmpty metric = "seconds from the end of the outage to an empty queue"

	oneWorker    = "Postlude"
	threeWorkers = "Postlude, three workers"
	rateStrategy = "Postlude, STRATEGY=rate"

	// drainTime is how long each side sends from its backlog.
	drainTime = 100 * time.Second
	// mostAtOnce is the most calls at once of any side.
	mostAtOnce = 64
)

var (
	far        = service{Behaviour: simulated.Behaviour{Latency: 200 * time.Millisecond}}
	limited    = service{simulated.Behaviour{Latency: 100 * time.Millisecond, PerSecond: 25}, 25}
	retryAfter = service{simulated.Behaviour{Latency: 100 * time.Millisecond, PerSecond: 25, RetryAfter: time.Second}, 25}
	small      = service{simulated.Behaviour{Latency: time.Second, Workers: 2}, 2}
	flaky      = service{Behaviour: simulated.Behaviour{Latency: 100 * time.Millisecond, Share: 0.2, Status: http.StatusInternalServerError}}

	withinTheLimit = []target{
		servesAtLeast("21 a second", oneWorker, 21),
		atMost("under 10 % refused", refusedPercent, oneWorker, 10),
		servesAtLeast("21 a second from three workers", threeWorkers, 21),
		atMost("under 10 % refused from three workers", refusedPercent, threeWorkers, 10),
	}
	oneAndThree = []sender{ours(oneWorker, 1, nil), ours(threeWorkers, 3, nil)}

	farRow = serviceRow("far", "a service that takes 200 ms", far.drain, oneAndThree[:1],
		servesAtLeast("250 a second", oneWorker, 250))
	limitedRow    = serviceRow("limited", "one that takes 25 calls a second, and answers 429 to the rest", limited.drain, oneAndThree, withinTheLimit...)
	retryAfterRow = serviceRow("retry-after", "the same, with Retry-After: 1", retryAfter.drain, oneAndThree, withinTheLimit...)
	smallRow      = serviceRow("small", "one that has 2 workers, and takes 1 s", small.drain, oneAndThree[:1],
		servesAtLeast("1.7 a second", oneWorker, 1.7), atMost("8 timeouts", timeouts, oneWorker, 8), atMost("no opening", openings, oneWorker, 0))
	flakyRow = serviceRow("flaky", "one that answers 500 to a fifth of calls, in 100 ms", flaky.drain,
		[]sender{ours(oneWorker, 1, nil), ours(rateStrategy, 1, variables{"APP_CB_CRM_STRATEGY": "rate"})},
		servesAtLeast("55 a second with STRATEGY=rate", rateStrategy, 55))
	outageRow = serviceRow("outage", "2,000 tasks for a service that answers 500 for 15 s, and then takes 200 ms", recoverFromOutage, oneAndThree[:1])
)

// A service is a behaviour, and the most tasks a second that it can take, if it has a limit.
type service struct {
	simulated.Behaviour
	capacity float64
}

// A sender is a side with the default settings. Its start queues n tasks in the Redis, waits
// for the other trials, and then sends the tasks to the URL.
type sender struct {
	name   string
	atOnce int
	start  func(ctx context.Context, t *trial, r *redisServer, url string, n int) error
}

func serviceRow(name, title string, run func(context.Context, *trial, sender) error, senders []sender, targets ...target) row {
	r := row{name: name, title: title, rounds: 1, waits: true, targets: targets}
	for _, s := range append([]sender{plainAsynq(8), plainAsynq(mostAtOnce)}, senders...) {
		r.sides = append(r.sides, side{s.name, func(ctx context.Context, t *trial) error { return run(ctx, t, s) }})
	}
	return r
}

// drain measures what a sender gets through from a backlog that it cannot finish.
func (s service) drain(ctx context.Context, t *trial, from sender) error {
	crm := simulated.New(s.Behaviour, uint64(time.Now().UnixNano()))
	if err := t.send(ctx, from, crm, t.size(from.atOnce*int(drainTime/s.Latency))); err != nil {
		return err
	}
	if err := sleep(ctx, t.lasting(drainTime)); err != nil {
		return err
	}
	counts := crm.Counts()
	perSecond := float64(counts.Served) / t.lasting(drainTime).Seconds()
	t.record(servedASecond, perSecond)
	if s.capacity > 0 {
		t.record(capacityUsed, 100*perSecond/s.capacity)
	}
	t.record(refusedPercent, counts.RefusedPercent())
	t.record(timeouts, float64(counts.TimedOut))
	return nil
}

func recoverFromOutage(ctx context.Context, t *trial, from sender) error {
	n, down := t.size(2000), far.Behaviour
	down.Share, down.Status = 1, http.StatusInternalServerError
	during, after, over := simulated.New(down, 0), simulated.New(far.Behaviour, 0), make(chan struct{})
	err := t.send(ctx, from, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-over:
			after.ServeHTTP(w, r)
		default:
			during.ServeHTTP(w, r)
		}
	}), n)
	if err != nil {
		return err
	}
	if err := sleep(ctx, t.lasting(15*time.Second)); err != nil {
		return err
	}
	close(over)
	ended := time.Now()
	err = await(ctx, func() error {
		if served := after.Counts().Served; served < n {
			return fmt.Errorf("the service got %d of %d tasks", served, n)
		}
		return nil
	})
	t.record(secondsToEmpty, time.Since(ended).Seconds())
	t.record("calls during the outage", float64(during.Counts().Refused))
	return err
}

// send starts a service, and a sender that has a backlog of n tasks for it.
func (t *trial) send(ctx context.Context, from sender, to http.Handler, n int) error {
	server := httptest.NewServer(to)
	t.atEnd(func() error {
		server.Close()
		return nil
	})
	r, err := t.redis(ctx)
	if err != nil {
		return err
	}
	return from.start(ctx, t, r, server.URL, n)
}

func plainAsynq(workers int) sender {
	return sender{fmt.Sprintf("asynq, %d workers", workers), workers, func(ctx context.Context, t *trial, r *redisServer, url string, n int) error {
		if err := enqueuer(r, false).produce(ctx, n); err != nil {
			return err
		}
		t.ready()
		return t.startAsynq(r, url, asynq.Config{
			Concurrency: workers, DelayedTaskCheckInterval: t.lasting(5 * time.Second), ShutdownTimeout: time.Millisecond,
			RetryDelayFunc: func(n int, err error, task *asynq.Task) time.Duration {
				return t.lasting(asynq.DefaultRetryDelayFunc(n, err, task))
			},
		})
	}}
}

func ours(name string, workers int, vars variables) sender {
	return sender{name, mostAtOnce, func(ctx context.Context, t *trial, r *redisServer, url string, n int) error {
		vars := vars.on(r).with("APP_HTTP_SERVICES", "crm").with("APP_CRM_URL", url).
			with("APP_CB_CRM_COOLDOWN_SECONDS", fmt.Sprint(t.lasting(30*time.Second).Seconds()))
		in := func(dir string) variables { return vars.with("APP_DEFERRED_TASK_DATA_DIR", filepath.Join(t.dir, dir)) }
		web, err := t.open(ctx, in("web").queueMode())
		if err != nil {
			return err
		}
		backlog := shop{web, func(ctx context.Context, i int) error {
			body, _ := json.Marshal(newTask(i)) // It cannot fail for this type.
			return web.HTTPService("crm").Defer(ctx, httpservice.Call{Body: body})
		}}
		if err := backlog.produce(ctx, n); err != nil {
			return err
		}
		t.ready()
		for i := range workers {
			if _, err := t.open(ctx, in(strconv.Itoa(i))); err != nil {
				return err
			}
		}
		t.atEnd(func() error { return t.recordOpenings(ctx, web) })
		return nil
	}}
}

func (t *trial) recordOpenings(ctx context.Context, app *postlude.App) error {
	history, err := app.Breakers.History(ctx, 1000)
	n := 0
	for _, change := range history {
		if change.To == breaker.Open {
			n++
		}
	}
	t.record(openings, float64(n))
	return err
}

package runner_test

import (
	"context"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/checks/simulated"
	"github.com/postlude-dev/postlude/runner"
)

// growing is a service as an HTTP service registers itself.
var growing = runner.Service[string]{MaxConcurrency: 64}

func behaves(s *simulated.Service) func(context.Context, []string) error {
	return func(ctx context.Context, _ []string) error {
		status, err := s.Call(ctx)
		switch {
		case err != nil || status == http.StatusOK:
			return err
		case status == http.StatusTooManyRequests:
			return &breaker.StatusError{Code: status, RetryAfter: s.RetryAfter}
		}
		return &breaker.StatusError{Code: status}
	}
}

// drain queues a backlog, and starts workers that share the queue and the breaker. It returns the first.
func drain(t *testing.T, s setup, workers int, backlog []string, answer func(context.Context, []string) error) (first *process) {
	t.Helper()
	s.Queue, s.Vendor, s.Breaker.Store = newDisk(), &vendor{answer: answer}, breaker.NewMemoryStore()
	web := start(t, setup{Config: runner.Config{Queue: s.Queue, Mode: runner.ModeQueue}})
	web.request(backlog)
	require.NoError(t, web.stop(time.Minute))
	for range workers - 1 {
		start(t, s)
	}
	return start(t, s)
}

// openings counts how often this process has seen the closed breaker open.
func (p *process) openings() (n int) {
	history, err := p.breakers.History(p.t.Context(), 0)
	require.NoError(p.t, err)
	for _, change := range history {
		if change.From == breaker.Closed && change.To == breaker.Open {
			n++
		}
	}
	return n
}

func TestAHealthyServiceGetsWhatItCanTake(t *testing.T) {
	t.Parallel()
	const ms = time.Millisecond
	limited := simulated.Behaviour{Latency: 40 * ms, PerSecond: 25}
	pausing := simulated.Behaviour{Latency: 40 * ms, PerSecond: 25, RetryAfter: time.Second}
	for name, c := range map[string]struct {
		simulated.Behaviour
		workers   int
		perSecond float64
		timeouts  int
	}{
		"far away":                 {simulated.Behaviour{Latency: 200 * ms}, 1, 250, 0},
		"limited":                  {limited, 1, 21, 0},
		"limited, three workers":   {limited, 3, 21, 0},
		"pausing":                  {pausing, 1, 21, 0},
		"pausing, three workers":   {pausing, 3, 21, 0},
		"small":                    {simulated.Behaviour{Latency: time.Second, Spread: ms, Workers: 2}, 1, 1.7, 8},
		"of varying latency":       {simulated.Behaviour{Latency: 50 * ms, Spread: 950 * ms}, 1, 8 / 0.525, 0},
		"throttling 3 % at random": {simulated.Behaviour{Latency: 500 * ms, Share: 0.03, Status: 429}, 1, 8 / 0.5 * 0.97, 0},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				service := simulated.New(c.Behaviour, 1)
				// Payloads of a usual size, so that each worker gets bundles.
				p := drain(t, setup{Service: growing}, c.workers, items(noise(400), 6000+int(100*c.perSecond)), behaves(service))
				pass(100 * time.Second)
				counts := service.Counts()
				assert.GreaterOrEqual(t, float64(counts.Served)/100, c.perSecond)
				assert.Less(t, counts.RefusedPercent(), 10.0)
				assert.LessOrEqual(t, counts.TimedOut, c.timeouts)
				assert.Zero(t, p.openings())
			})
		})
	}
}

func TestTheRateStrategyRidesOutRandomFailures(t *testing.T) {
	bubble(t, func(t *testing.T) {
		service := simulated.New(simulated.Behaviour{Latency: 100 * time.Millisecond, Share: 0.2, Status: 500}, 1)
		drain(t, setup{Service: growing, Breaker: breaker.Settings{Strategy: breaker.Rate}}, 1, items("", 10_000), behaves(service))
		pass(100 * time.Second)
		assert.GreaterOrEqual(t, service.Counts().Served, 5500)
	})
}

func TestASetConcurrencyOrRateIsACeiling(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		service     runner.Service[string]
		set         runner.Settings
		peak, calls int
	}{
		"none, for a Go service": {peak: 8, calls: 160},
		"a concurrency":          {service: growing, set: runner.Settings{Concurrency: 12}, peak: 12, calls: 240},
		"a rate":                 {service: growing, set: runner.Settings{RatePerSecond: 10}, peak: 6, calls: 100},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				s := setup{Service: c.service}
				s.Settings = func(string) (runner.Settings, error) { return c.set, nil }
				p := drain(t, s, 1, items("", 1000), takes(501*time.Millisecond))
				pass(10 * time.Second)
				assert.InDelta(t, c.calls, len(p.vendor.seen()), 1)
				p.vendor.mu.Lock()
				defer p.vendor.mu.Unlock()
				assert.Equal(t, c.peak, p.vendor.peak)
			})
		})
	}
}

func TestAnOutageOpensTheBreakerAtAnyPace(t *testing.T) {
	t.Parallel()
	const latency = 200 * time.Millisecond
	for name, c := range map[string]struct {
		answer func(context.Context, []string) error
		within time.Duration
	}{
		"hangs":          {hang, 3 * time.Second},
		"refuses":        {always(errDown), 0},
		"throttles":      {always(runner.Throttled(errDown, 0)), 9 * time.Second},
		"asks for pause": {always(runner.Throttled(errDown, time.Second)), 9 * time.Second},
	} {
		for _, healthyFor := range []time.Duration{0, 5 * time.Second} {
			t.Run(name+" after "+healthyFor.String(), func(t *testing.T) {
				bubble(t, func(t *testing.T) {
					p := drain(t, setup{Service: growing}, 1, items("", 3000), takes(latency))
					pass(healthyFor)
					p.vendor.set(c.answer)
					pass(c.within + latency)
					assert.NotZero(t, p.openings())
				})
			})
		}
	}
}

func TestABreakerThatFlapsIsReportedAtItsSecondOpening(t *testing.T) {
	bubble(t, func(t *testing.T) {
		service := simulated.New(simulated.Behaviour{Latency: 100 * time.Millisecond, Share: 0.2, Status: 500}, 1)
		p := drain(t, setup{Service: growing}, 1, items("", 5000), behaves(service))
		p.vendor.set(func(ctx context.Context, batch []string) error {
			if p.breaker().Status().State == breaker.HalfOpen {
				return nil // Two probes that failed by chance would mean an outage.
			}
			return behaves(service)(ctx, batch)
		})
		for p.openings() < 2 {
			require.Empty(t, p.problem("flapping"))
			pass(time.Second)
		}
		assert.Regexp(t, `opened 2 times, although [78]\d % of the calls succeed.*APP_CB_SHOP_STRATEGY=rate`, p.problem("flapping"))

		p.vendor.set(always(errDown))
		pass(5 * time.Minute)
		assert.Empty(t, p.problem("flapping"), "now it is an outage")
	})
}

func TestTwoOutagesAreNoFlapping(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := drain(t, setup{}, 1, items("", 5000), nil)
		for range 2 {
			p.vendor.set(takes(time.Second))
			pass(time.Minute)
			p.vendor.set(always(errDown))
			pass(5 * time.Second)
		}
		assert.Equal(t, 2, p.openings())
		assert.Empty(t, p.problem("flapping"))
	})
}

func TestTheStatusShowsThePaceAndABacklogThatGrows(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := drain(t, setup{}, 2, items(noise(2000), 1000), takes(time.Second))
		pass(20*time.Second + 500*time.Millisecond)
		status := p.status()
		assert.InDelta(t, 16, status.Pace.DeliveredPerSecond, 2)
		assert.Equal(t, 16, status.Pace.Concurrency)
		assert.InDelta(t, 43, status.EmptyIn.Seconds(), 8)
		assert.Empty(t, p.problem("falling_behind"))

		for range 45 {
			p.request(items("", 20), runner.Durable())
			pass(time.Second)
		}
		assert.Zero(t, p.status().EmptyIn)
		assert.Regexp(t, `\d more each minute, because APP_SHOP_CONCURRENCY allows only 8 calls at once; waiting tasks begin to expire at 2000-01-04`, p.problem("falling_behind"))

		pass(3 * time.Minute)
		assert.Empty(t, p.problem("falling_behind"))
		assert.Zero(t, p.status().Pace)
	})
}

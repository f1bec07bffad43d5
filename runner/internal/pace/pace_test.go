package pace_test

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/postlude-dev/postlude/internal/checks/simulated"
	"github.com/postlude-dev/postlude/runner/internal/pace"
)

const (
	ms      = time.Millisecond
	timeout = 3 * time.Second
)

var growing = pace.Config{Start: 8, Ceiling: 64, Timeout: timeout}

// A fleet is processes with an endless backlog for one service, and a breaker that only counts.
type fleet struct {
	mu       sync.Mutex
	service  *simulated.Service
	failures int       // in a row
	opened   time.Time // when they first were three
	most     int       // calls at once from one process
}

// start runs the processes until the test ends.
func start(t *testing.T, b simulated.Behaviour, cfg pace.Config, processes int) *fleet {
	f := &fleet{service: simulated.New(b, 1)}
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	for range processes {
		running.Go(func() { f.send(t.Context(), pace.New(cfg), &running) })
	}
	return f
}

func (f *fleet) send(ctx context.Context, p *pace.Pace, running *sync.WaitGroup) {
	calls, ended := 0, make(chan struct{}, 1)
	for ctx.Err() == nil {
		f.mu.Lock()
		for calls < p.Limit() && !time.Now().Before(p.Next()) {
			calls++
			f.most = max(f.most, calls)
			c, service := p.Begin(time.Now(), calls), f.service
			running.Go(func() {
				a := ask(ctx, service)
				f.mu.Lock()
				defer f.mu.Unlock()
				calls--
				f.count(a, p.End(c, a, time.Now()))
				select {
				case ended <- struct{}{}:
				default:
				}
			})
		}
		wait := time.Until(p.Next())
		f.mu.Unlock()
		if wait <= 0 {
			wait = time.Hour
		}
		select {
		case <-ended:
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
}

func ask(ctx context.Context, service *simulated.Service) pace.Answer {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	switch status, err := service.Call(ctx); {
	case err != nil:
		return pace.Answer{Kind: pace.Timeout}
	case status == http.StatusOK:
		return pace.Answer{Kind: pace.Success}
	case status == http.StatusTooManyRequests:
		return pace.Answer{Kind: pace.Throttle, RetryAfter: service.RetryAfter}
	}
	return pace.Answer{Kind: pace.Failure}
}

func (f *fleet) count(a pace.Answer, ours bool) {
	switch {
	case a.Kind == pace.Success:
		f.failures = 0
	case !ours:
		if f.failures++; f.opened.IsZero() && (f.failures >= 3 || a.RetryAfter > 0) {
			f.opened = time.Now()
		}
	}
}

// serve changes the service, and returns its counts after d, and how long the breaker took to open.
func (f *fleet) serve(b simulated.Behaviour, d time.Duration) (_ simulated.Counts, openedAfter time.Duration) {
	f.mu.Lock()
	f.service = simulated.New(b, 1)
	f.mu.Unlock()
	return f.after(d)
}

// after is like serve for the present service. openedAfter is -1 if the breaker has never opened.
func (f *fleet) after(d time.Duration) (_ simulated.Counts, openedAfter time.Duration) {
	began := time.Now()
	time.Sleep(d)
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.opened.IsZero() {
		return f.service.Counts(), -1
	}
	return f.service.Counts(), f.opened.Sub(began)
}

func bubble(t *testing.T, name string, test func(*testing.T)) {
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		synctest.Test(t, test)
	})
}

func TestARateLimitIsFoundAndKept(t *testing.T) {
	for _, limit := range []struct{ perSecond, burst, processes, percentUsed int }{
		{25, 0, 1, 88}, {25, 25, 1, 95}, {25, 250, 1, 95}, {25, 5, 1, 80}, {25, 1, 1, 70},
		{25, 0, 3, 84}, {25, 25, 3, 95}, {5, 0, 1, 80}, {100, 0, 1, 84},
	} {
		for _, retryAfter := range []time.Duration{0, time.Second} {
			for _, latency := range []time.Duration{ms, 200 * ms} {
				bubble(t, fmt.Sprintf("%+v %v %v", limit, retryAfter, latency), func(t *testing.T) {
					b := simulated.Behaviour{PerSecond: limit.perSecond, Burst: limit.burst, RetryAfter: retryAfter, Latency: latency, Spread: latency / 4}
					counts, openedAfter := start(t, b, growing, limit.processes).after(100 * time.Second)
					assert.GreaterOrEqual(t, counts.Served, limit.percentUsed*limit.perSecond)
					assert.Less(t, counts.RefusedPercent(), 10.0)
					assert.Negative(t, openedAfter)
				})
			}
		}
	}
}

func TestAServiceGetsAsManyCallsAsItCanTake(t *testing.T) {
	for name, c := range map[string]struct {
		simulated.Behaviour
		perSecond float64
		timeouts  int
	}{
		"far away":           {simulated.Behaviour{Latency: 200 * ms}, 300, 0},
		"of varying latency": {simulated.Behaviour{Latency: 50 * ms, Spread: 950 * ms}, 8 / 0.525, 0},
		"slow and varying":   {simulated.Behaviour{Latency: 500 * ms, Spread: 2400 * ms}, 8 / 1.7 * 0.9, 0},
		"random throttles":   {simulated.Behaviour{Latency: 400 * ms, Share: 0.03, Status: 429}, 8 / 0.4 * 0.97, 0},
		"random pauses":      {simulated.Behaviour{Latency: 50 * ms, Share: 0.03, Status: 429, RetryAfter: time.Second}, 5, 0},
		"rare errors":        {simulated.Behaviour{Latency: 500 * ms, Share: 0.001, Status: 500}, 100, 0},
		"2 workers":          {simulated.Behaviour{Latency: time.Second, Spread: 10 * ms, Workers: 2}, 1.8, 4},
		"2 slow workers":     {simulated.Behaviour{Latency: 2 * time.Second, Workers: 2}, 0.55, 8},
		"1 worker":           {simulated.Behaviour{Latency: 500 * ms, Spread: 100 * ms, Workers: 1}, 1.6, 8},
		"20 workers":         {simulated.Behaviour{Latency: time.Second, Workers: 20}, 17, 0},
		"10 connections":     {simulated.Behaviour{Latency: 400 * ms, Connections: 10}, 19, 0},
		"45 connections":     {simulated.Behaviour{Latency: 500 * ms, Connections: 45}, 60, 0},
	} {
		bubble(t, name, func(t *testing.T) {
			counts, openedAfter := start(t, c.Behaviour, growing, 1).after(100 * time.Second)
			assert.GreaterOrEqual(t, float64(counts.Served)/100, c.perSecond)
			assert.LessOrEqual(t, counts.TimedOut, c.timeouts)
			assert.Less(t, counts.RefusedPercent(), 5.0)
			assert.Negative(t, openedAfter)
		})
	}
}

func TestAnOutageOpensTheBreaker(t *testing.T) {
	for name, c := range map[string]struct {
		simulated.Behaviour
		within time.Duration
	}{
		"hangs":           {simulated.Behaviour{Latency: time.Hour}, timeout},
		"refuses":         {simulated.Behaviour{Latency: ms, Share: 1, Status: 503}, 10 * ms},
		"fails":           {simulated.Behaviour{Latency: 200 * ms, Share: 1, Status: 500}, 200 * ms},
		"throttles":       {simulated.Behaviour{Latency: ms, Share: 1, Status: 429}, 8 * time.Second},
		"asks for 1 s":    {simulated.Behaviour{Latency: ms, Share: 1, Status: 429, RetryAfter: time.Second}, 8 * time.Second},
		"asks for 5 s":    {simulated.Behaviour{Latency: ms, Share: 1, Status: 429, RetryAfter: 5 * time.Second}, 8 * time.Second},
		"asks for longer": {simulated.Behaviour{Latency: ms, Share: 1, Status: 429, RetryAfter: 6 * time.Second}, ms},
	} {
		bubble(t, name+" from the start", func(t *testing.T) {
			_, openedAfter := start(t, c.Behaviour, growing, 1).after(2 * c.within)
			assert.InDelta(t, c.within/2, openedAfter, float64(c.within/2))
		})
		bubble(t, name+" at full speed", func(t *testing.T) {
			const latency = 200 * ms // The calls under way still succeed.
			f := start(t, simulated.Behaviour{Latency: latency * 9 / 10, Spread: latency / 10}, growing, 1)
			f.after(5 * time.Second)
			_, openedAfter := f.serve(c.Behaviour, c.within+2*latency)
			assert.InDelta(t, (c.within+latency)/2, openedAfter, float64((c.within+latency)/2))
		})
	}
}

func TestThePaceRecoversWhenALimitGoes(t *testing.T) {
	for name, limited := range map[string]simulated.Behaviour{
		"a rate":      {Latency: 200 * ms, PerSecond: 5},
		"workers":     {Latency: time.Second, Workers: 2},
		"connections": {Latency: 200 * ms, Connections: 10},
		"latency":     {Latency: 100 * ms, Workers: 4},
	} {
		bubble(t, name, func(t *testing.T) {
			f, free := start(t, limited, growing, 1), simulated.Behaviour{Latency: time.Second}
			f.after(30 * time.Second)
			f.serve(free, 120*time.Second)
			counts, _ := f.serve(free, 10*time.Second)
			assert.Greater(t, counts.Served, 400)
		})
	}
}

func TestTheCeilingHolds(t *testing.T) {
	for _, cfg := range []pace.Config{{Start: 1, Ceiling: 1, Timeout: timeout}, {Start: 8, Ceiling: 8, Timeout: timeout}, growing} {
		bubble(t, fmt.Sprint(cfg.Ceiling), func(t *testing.T) {
			f := start(t, simulated.Behaviour{Latency: 200 * ms}, cfg, 1)
			f.after(10 * time.Second)
			f.mu.Lock()
			defer f.mu.Unlock()
			assert.Equal(t, cfg.Ceiling, f.most)
		})
	}
}

func TestAfterAnOutageTheCallsGrowByOneASecond(t *testing.T) {
	p, now := pace.New(growing), time.Now()
	p.Restart()
	var limits []int
	for range 10 {
		p.End(p.Begin(now, 1), pace.Answer{Kind: pace.Success}, now)
		limits, now = append(limits, p.Limit()), now.Add(time.Second)
	}
	assert.Equal(t, []int{1, 2, 3, 4, 5, 6, 7, 8, 8, 8}, limits)
}

func TestASlotThatIsStillBeingFreedIsNoPartOfTheFirstWave(t *testing.T) {
	p, now := pace.New(pace.Config{Start: 2, Ceiling: 2, Timeout: timeout}), time.Now()
	p.End(p.Begin(now, 1), pace.Answer{Kind: pace.Success}, now)
	p.End(p.Begin(now, 2), pace.Answer{Kind: pace.Success}, now.Add(2*time.Second))
	assert.Equal(t, 2, p.Limit())
}

func TestFailuresThatMoreCallsDoNotCauseStopNoGrowth(t *testing.T) {
	bubble(t, "a fifth", func(t *testing.T) {
		counts, _ := start(t, simulated.Behaviour{Latency: time.Second, Share: 0.2, Status: 500}, growing, 1).after(100 * time.Second)
		assert.Greater(t, counts.Served, 1500, "8 calls at once make 640")
	})
}

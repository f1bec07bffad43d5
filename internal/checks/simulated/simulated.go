// Package simulated has services that behave as real ones do: far away, rate-limited, small
// or unreliable. They wait with package time, so they also run under testing/synctest.
package simulated

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// Behaviour describes a service. The zero value takes every call at once.
type Behaviour struct {
	// A call takes from Latency to Latency plus Spread.
	Latency, Spread time.Duration
	// PerSecond limits the calls, and the rest get a 429. The limit is a token bucket
	// that holds Burst, or, if that is zero, a count that starts anew each second.
	PerSecond, Burst int
	// RetryAfter is the pause that each 429 asks for.
	RetryAfter time.Duration
	// Workers serve the calls. The others wait in line, and are served even if the caller has left.
	Workers int
	// Connections limits the calls at once, and the rest get a 503 at once.
	Connections int
	// A random Share of the calls gets the Status.
	Share  float64
	Status int
}

// Counts is what a service has done.
type Counts struct {
	// Served got a 200 in time, Refused got another status, and the callers of TimedOut had left.
	Served, Refused, TimedOut int
}

// RefusedPercent is the share of all calls that were refused.
func (c Counts) RefusedPercent() float64 {
	return 100 * float64(c.Refused) / float64(max(c.Served+c.Refused+c.TimedOut, 1))
}

// Service is safe for concurrent use.
type Service struct {
	Behaviour
	bucket *rate.Limiter

	mu       sync.Mutex
	random   *rand.Rand
	counts   Counts
	second   int64
	inSecond int
	atOnce   int
	free     []time.Time // when each worker has served all who wait for it
}

// New returns a service whose random choices follow from the seed.
func New(b Behaviour, seed uint64) *Service {
	return &Service{
		Behaviour: b, bucket: rate.NewLimiter(rate.Limit(b.PerSecond), b.Burst),
		random: rand.New(rand.NewPCG(seed, 0)), free: make([]time.Time, b.Workers),
	}
}

// Counts returns the counts so far.
func (s *Service) Counts() Counts {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.counts
}

// Call returns the status of one call, or the context's error if that ends first.
func (s *Service) Call(ctx context.Context) (status int, err error) {
	status, wait := s.admit(time.Now())
	select {
	case <-time.After(wait):
	case <-ctx.Done():
		err = ctx.Err()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	switch s.atOnce--; {
	case err != nil:
		s.counts.TimedOut++
	case status == http.StatusOK:
		s.counts.Served++
	default:
		s.counts.Refused++
	}
	return status, err
}

// ServeHTTP answers a request as a call.
func (s *Service) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body) // Only then does net/http notice that a caller leaves.
	status, _ := s.Call(r.Context())
	if status == http.StatusTooManyRequests && s.RetryAfter > 0 {
		w.Header().Set("Retry-After", fmt.Sprint(s.RetryAfter.Seconds()))
	}
	w.WriteHeader(status)
}

// admit decides a call's status, and how long the caller waits for it.
func (s *Service) admit(now time.Time) (status int, wait time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.atOnce++; s.Connections > 0 && s.atOnce > s.Connections {
		return http.StatusServiceUnavailable, time.Millisecond
	}
	status, wait = http.StatusOK, s.Latency+time.Duration(s.random.Float64()*float64(s.Spread))
	switch {
	case s.PerSecond > 0 && !s.withinRate(now):
		status = http.StatusTooManyRequests
	case s.random.Float64() < s.Share:
		status = s.Status
	}
	if s.Workers > 0 {
		wait += max(s.free[0].Sub(now), 0)
		s.free = append(s.free[1:], now.Add(wait))
	}
	return status, wait
}

func (s *Service) withinRate(now time.Time) bool {
	if s.Burst > 0 {
		return s.bucket.AllowN(now, 1)
	}
	if now.Unix() != s.second {
		s.second, s.inSecond = now.Unix(), 0
	}
	s.inSecond++
	return s.inSecond <= s.PerSecond
}

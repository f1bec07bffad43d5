package admin

import (
	"context"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/internal/problem"
)

const (
	// sampleEvery and samplesKeptFor bound the charts' memory to 360 samples a service.
	sampleEvery    = 10 * time.Second
	samplesKeptFor = time.Hour
)

// unlogged are the problems that are found by looking. The runner logs all others itself.
var unlogged = []string{problem.BreakerOpen, problem.BreakerStore, problem.DeadLetters, problem.Dropping, problem.Failing}

// Watch reads the status every 10 s until ctx ends. That keeps the dashboard's charts
// of the last hour complete, and logs the fleet's problems while nobody looks. Without
// it, only the requests for the status and the metrics do that.
func (h *Handler) Watch(ctx context.Context) {
	for {
		_, _ = h.status(ctx) // It fails only if ctx ends.
		select {
		case <-ctx.Done():
			return
		case <-time.After(sampleEvery):
		}
	}
}

// status reads the fleet's status, and takes a sample of it.
func (h *Handler) status(ctx context.Context) (operate.Status, error) {
	status, err := h.fleet.Status(ctx)
	if err != nil {
		return status, err
	}
	found := slices.DeleteFunc(slices.Clone(status.Problems), func(p problem.Problem) bool { return !slices.Contains(unlogged, p.Code) })
	if status.Store.Stale { // A problem is not over because the store hides it.
		found = append(h.logged.List(), found...)
	}
	h.logged.Replace(found)
	if !status.Store.QueueStale { // One process's counts would draw a spike.
		h.samples.add(status)
	}
	return status, nil
}

// A sample is a service's counts at one time. Its JSON is a published format.
type sample struct {
	At        time.Time `json:"at"`
	Delivered int64     `json:"delivered"`
	Failed    int64     `json:"failed"`
	Queued    int64     `json:"queued"`
}

// samples holds each service's recent samples, oldest first. It is safe for concurrent use.
type samples struct {
	mu        sync.Mutex
	taken     time.Time
	byService map[string][]sample // replaced, never changed
}

func (s *samples) add(status operate.Status) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if status.Time.Sub(s.taken).Abs() < sampleEvery {
		return
	}
	next := make(map[string][]sample, len(status.Services))
	for name, service := range status.Services {
		if service.Ledger != nil {
			kept := slices.DeleteFunc(slices.Clone(s.byService[name]), func(old sample) bool {
				return status.Time.Sub(old.At) >= samplesKeptFor || old.At.After(status.Time)
			})
			next[name] = append(kept, sample{status.Time, service.Tasks.Delivered, service.Failed, service.Tasks.Queued})
		}
	}
	s.taken, s.byService = status.Time, next
}

func (s *samples) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	s.mu.Lock()
	byService := s.byService
	s.mu.Unlock()
	writeJSON(w, http.StatusOK, struct {
		Services map[string][]sample `json:"services,omitempty"`
	}{byService})
}

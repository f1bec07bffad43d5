package storetest

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/breaker"
)

// join starts another member of the fleet, and returns its breaker "api".
func (s *suite) join() (*breaker.Registry, *breaker.Breaker) {
	s.Helper()
	r, err := breaker.NewRegistry(breaker.Config{
		Store: s.store, StoreTimeout: waitTimeout, Logger: slog.New(slog.DiscardHandler),
		Settings: func(string) (breaker.Settings, error) {
			return breaker.Settings{Cooldown: 100 * time.Millisecond, ProbeTTL: time.Hour}, nil
		},
	})
	s.must(err)
	s.Cleanup(func() { s.must(r.Close()) })
	b, err := r.Get("api")
	s.must(err)
	return r, b
}

func (s *suite) reaches(want breaker.State, fleet ...*breaker.Breaker) {
	s.Helper()
	for _, b := range fleet {
		s.eventually("every breaker is "+string(want), func() bool { return b.Status().State == want })
	}
}

func (s *suite) fleet() {
	fleet := make([]*breaker.Breaker, 3)
	for i := range fleet {
		_, fleet[i] = s.join()
	}
	for _, b := range fleet {
		_ = b.Do(s.Context(), func(context.Context) error { return errors.New("down") })
	}
	s.reaches(breaker.HalfOpen, fleet...)

	const callers = 30
	probes := make(chan breaker.Permit, callers)
	var wg sync.WaitGroup
	for i := range callers {
		wg.Go(func() {
			if permit, err := fleet[i%len(fleet)].Allow(s.Context()); err == nil {
				probes <- permit
			}
		})
	}
	wg.Wait()
	if len(probes) != 1 {
		s.Fatalf("%d calls were admitted, want one probe", len(probes))
	}
	(<-probes).Done(nil)
	s.reaches(breaker.Closed, fleet...)
}

func (s *suite) manual() {
	_, serving := s.join()
	_, operator := s.join()
	s.must(operator.ForceOpen(s.Context(), "ann", "maintenance"))
	s.reaches(breaker.Open, serving)

	registry, newcomer := s.join()
	if _, err := newcomer.Allow(s.Context()); !errors.Is(err, breaker.ErrOpen) {
		s.Fatalf("a new process's first call gave %v, want a refusal", err)
	}
	statuses, err := registry.Statuses(s.Context())
	s.must(err)
	if len(statuses) != 1 || !statuses["api"].Forced {
		s.Fatalf("Statuses gave %+v, want api forced open", statuses)
	}
	history, err := registry.History(s.Context(), 0)
	s.must(err)
	if len(history) != 1 || history[0].Who != "ann" || history[0].Why != "maintenance" {
		s.Fatalf("History gave %+v, want ann's action", history)
	}

	s.must(newcomer.Release(s.Context(), "bob", ""))
	s.reaches(breaker.Closed, serving, operator)
}

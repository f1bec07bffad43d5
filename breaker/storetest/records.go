package storetest

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/breaker"
)

func record(name, value string, ttl time.Duration) breaker.Record {
	return breaker.Record{Name: name, Data: encode(value), TTL: ttl, State: breaker.Closed, UpdatedAt: time.Now()}
}

// encode returns JSON that a store would change by parsing and printing it.
func encode(value string) []byte { return fmt.Appendf(nil, `{"z": %q,  "a":1.0}`, value) }

func (s *suite) load(names ...string) map[string][]byte {
	s.Helper()
	data, _, err := s.store.Load(s.Context(), names)
	s.must(err)
	return data
}

func (s *suite) names() []string {
	s.Helper()
	names, err := s.store.Names(s.Context())
	s.must(err)
	return names
}

func (s *suite) swap(want bool, old []byte, next breaker.Record) {
	s.Helper()
	swapped, err := s.store.Swap(s.Context(), old, next)
	s.must(err)
	if swapped != want {
		s.Fatalf("Swap of %q from %q to %q gave %t, want %t", next.Name, old, next.Data, swapped, want)
	}
}

func (s *suite) holds(name, value string) {
	s.Helper()
	if got := s.load(name)[name]; string(got) != string(encode(value)) {
		s.Fatalf("record %q holds %q, want %q", name, got, encode(value))
	}
}

func (s *suite) empty() {
	if data, none, names := s.load("api", ""), s.load(), s.names(); len(data)+len(none)+len(names) > 0 {
		s.Fatalf("Load gave %q and %q, and Names %q", data, none, names)
	}
}

func (s *suite) swapsOnlyUnchanged() {
	s.swap(false, encode("a"), record("api", "b", time.Hour))
	s.swap(true, nil, record("api", "a", time.Hour))
	s.swap(false, nil, record("api", "b", time.Hour))
	s.swap(false, encode("A"), record("api", "b", time.Hour))
	s.holds("api", "a")
	s.swap(true, encode("a"), record("api", "b", time.Hour))
	s.swap(false, encode("a"), record("api", "c", time.Hour))
	s.holds("api", "b")

	large := strings.Repeat("λ🙂", 100_000) // the size of a history at its limits
	s.swap(true, encode("b"), record("api", large, time.Hour))
	s.swap(true, encode(large), record("api", "c", time.Hour))
}

func (s *suite) distinctNames() {
	names := []string{
		"", "api", "API", "api ", "apí", "api_probe", "api_probe_", "api_probe_probe", "probe", "_probe", "history", "names",
		"{api}", "a*", "a%", "?", "$1", `'; --"\`, "two\nlines", strings.Repeat("🙂", 100), strings.Repeat("🙂", 99) + "🙃",
	}
	for _, lease := range []time.Duration{time.Hour, 0} {
		for _, name := range names {
			next := record(name, name+lease.String(), time.Hour)
			if lease > 0 {
				next.State, next.OpenedAt, next.ProbeUntil = breaker.HalfOpen, next.UpdatedAt, next.UpdatedAt.Add(lease)
			}
			s.swap(true, s.load(name)[name], next)
		}
		for _, name := range names {
			s.holds(name, name+lease.String())
		}
	}
	if got := s.names(); !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(names))) {
		s.Fatalf("Names gave %q, want %q", got, names)
	}
}

func (s *suite) manyNames() {
	names := make([]string, 1200)
	for i := range names {
		names[i] = strconv.Itoa(i)
	}
	for _, name := range []string{"0", "600", "1199"} {
		s.swap(true, nil, record(name, name, time.Hour))
	}
	if data := s.load(names...); len(data) != 3 || string(data["1199"]) != string(encode("1199")) {
		s.Fatalf("Load gave %q, want the records 0, 600 and 1199", data)
	}
}

func (s *suite) concurrentSwaps() {
	const writers, each = 8, 5
	increment := func() (bool, error) {
		data, _, err := s.store.Load(s.Context(), []string{"api"})
		if err != nil {
			return false, err
		}
		count := strings.Count(string(data["api"]), "+")
		return s.store.Swap(s.Context(), data["api"], record("api", strings.Repeat("+", count+1), time.Hour))
	}
	var wg sync.WaitGroup
	for range writers {
		wg.Go(func() {
			for done := 0; done < each; {
				swapped, err := increment()
				if err != nil {
					s.Error(err)
					return
				}
				if swapped {
					done++
				}
			}
		})
	}
	wg.Wait()
	s.holds("api", strings.Repeat("+", writers*each))
}

func (s *suite) expiry() {
	const brief = 50 * time.Millisecond
	s.swap(true, nil, record("long", "a", time.Hour))
	s.swap(true, nil, record("kept", "a", time.Hour))
	s.swap(true, encode("a"), record("kept", "b", 0))
	s.swap(true, nil, record("brief", "a", 0))
	s.swap(true, encode("a"), record("brief", "b", brief))
	s.eventually("the record expires", func() bool { return len(s.load("brief")) == 0 })

	s.holds("long", "a")
	s.holds("kept", "b")
	s.swap(false, encode("b"), record("brief", "c", time.Hour))
	s.swap(true, nil, record("brief", "c", time.Hour))
	s.holds("brief", "c")
}

func (s *suite) clock() {
	const pause = 50 * time.Millisecond
	start := time.Now()
	_, before, err := s.store.Load(s.Context(), nil)
	s.must(err)
	time.Sleep(pause)
	_, after, err := s.store.Load(s.Context(), []string{"api"})
	s.must(err)
	if before.IsZero() && after.IsZero() {
		return
	}
	if moved, took := after.Sub(before), time.Since(start); moved < pause/2 || moved > took+pause {
		s.Fatalf("the clock moved %v in %v", moved, took)
	}
}

func (s *suite) watch() {
	watcher := s.store.(breaker.Watcher)
	ctx, cancel := context.WithCancel(s.Context())
	defer cancel()
	heard, ended := make(chan []string, 100), make(chan struct{})
	go func() {
		defer close(ended)
		_ = watcher.Watch(ctx, func(names ...string) { heard <- names })
	}()
	hear := func(want ...string) {
		s.Helper()
		s.eventually("Watch calls back", func() bool { return len(heard) > 0 })
		if got := <-heard; !slices.Equal(got, want) {
			s.Fatalf("Watch announced %q, want %q", got, want)
		}
	}

	hear()
	s.swap(true, nil, record("api_probe", "a", time.Hour))
	hear("api_probe")
	cancel()
	select {
	case <-ended:
	case <-time.After(waitTimeout):
		s.Fatal("Watch outlives its context")
	}
}

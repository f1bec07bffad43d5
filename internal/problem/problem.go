// Package problem describes what stops delivery or loses tasks, for the operator.
// The status, the dashboard, the log and the metrics all show one list of these.
package problem

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"
)

// Problem is one fault that is present now. Its text holds no secret and no
// shopper's data.
type Problem struct {
	// Code is a short fixed name for the kind of fault, such as "queue_full".
	Code string `json:"code"`
	// Service is empty if the fault is not that of one service.
	Service string `json:"service"`
	// Message names the cause.
	Message string `json:"message"`
	// Fix says what the operator should do.
	Fix string `json:"fix"`
	// NeedsAction is false if the fault is expected to pass by itself.
	NeedsAction bool `json:"needsAction"`
}

// Compare orders problems by urgency, then by code and service.
func Compare(a, b Problem) int {
	if a.NeedsAction != b.NeedsAction {
		if a.NeedsAction {
			return -1
		}
		return 1
	}
	return cmp.Or(cmp.Compare(a.Code, b.Code), cmp.Compare(a.Service, b.Service))
}

// Set holds the problems that one component has seen, one for each code and
// service. The zero value is empty and safe for concurrent use.
type Set struct {
	mu      sync.Mutex
	present map[key]entry
}

type key struct{ code, service string }

type entry struct {
	Problem
	expires time.Time // zero: never
}

// Report records p until it is cleared.
func (s *Set) Report(p Problem) { s.put(entry{Problem: p}) }

// ReportFor records p for the time d, for a fault whose end nobody observes.
func (s *Set) ReportFor(p Problem, d time.Duration) { s.put(entry{p, time.Now().Add(d)}) }

func (s *Set) put(e entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.present == nil {
		s.present = map[key]entry{}
	}
	s.present[key{e.Code, e.Service}] = e
}

// Clear removes a problem, if it is present.
func (s *Set) Clear(code, service string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.present, key{code, service})
}

// List returns the problems that are present, in the order of [Compare].
func (s *Set) List() []Problem {
	now := time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.present, func(_ key, e entry) bool { return !e.expires.IsZero() && !now.Before(e.expires) })
	var list []Problem
	for _, e := range s.present {
		list = append(list, e.Problem)
	}
	slices.SortFunc(list, Compare)
	return list
}

// Package problem describes what stops delivery or loses tasks, for the operator.
// The status, the dashboard, the log and the metrics all show one list of these.
package problem

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/internal/smallsort"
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

// Same reports whether p and other have the same code and service.
func (p Problem) Same(other Problem) bool { return p.Code == other.Code && p.Service == other.Service }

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
	// Log, if set, gets a line when a problem begins and when it ends.
	Log *slog.Logger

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
	if s.present == nil {
		s.present = map[key]entry{}
	}
	_, known := s.present[key{e.Code, e.Service}]
	s.present[key{e.Code, e.Service}] = e
	s.mu.Unlock()
	if known || s.Log == nil {
		return
	}
	level, message := slog.LevelWarn, "problem that should pass"
	if e.NeedsAction {
		level, message = slog.LevelError, "problem that needs action"
	}
	s.Log.Log(context.Background(), level, message, "code", e.Code, "service", e.Service, "problem", e.Message, "fix", e.Fix)
}

// Replace makes the set hold exactly these problems.
func (s *Set) Replace(present []Problem) {
	for _, old := range s.List() {
		if !slices.ContainsFunc(present, old.Same) {
			s.Clear(old.Code, old.Service)
		}
	}
	for _, p := range present {
		s.Report(p)
	}
}

// Has reports whether a problem is present.
func (s *Set) Has(code, service string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	e, known := s.present[key{code, service}]
	return known && !e.expired(time.Now())
}

func (e entry) expired(now time.Time) bool { return !e.expires.IsZero() && !now.Before(e.expires) }

// Clear removes a problem, if it is present.
func (s *Set) Clear(code, service string) {
	s.mu.Lock()
	_, known := s.present[key{code, service}]
	delete(s.present, key{code, service})
	s.mu.Unlock()
	if known {
		s.logEnd(key{code, service})
	}
}

func (s *Set) logEnd(k key) {
	if s.Log != nil {
		s.Log.Info("problem is over", "code", k.code, "service", k.service)
	}
}

// List returns the problems that are present, in the order of [Compare].
func (s *Set) List() (list []Problem) {
	now := time.Now()
	var ended []key
	s.mu.Lock()
	for k, e := range s.present {
		if e.expired(now) {
			delete(s.present, k)
			ended = append(ended, k)
		} else {
			list = append(list, e.Problem)
		}
	}
	s.mu.Unlock()
	for _, k := range ended {
		s.logEnd(k)
	}
	smallsort.Func(list, Compare)
	return list
}

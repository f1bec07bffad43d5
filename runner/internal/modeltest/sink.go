// Package modeltest lets the tests of one stage see what it does with tasks.
package modeltest

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/model"
)

// Sink is a [model.Sink] that records what it gets. The zero value is ready, and safe for concurrent use.
type Sink struct {
	// Next, if set, takes the tasks to store.
	Next func([]*model.Task)

	mu     sync.Mutex
	events []string
	stored []string
}

// IDs returns the ids of tasks.
func IDs(tasks []*model.Task) (ids []string) {
	for _, t := range tasks {
		ids = append(ids, t.ID)
	}
	return ids
}

// Record adds an event of the test's own.
func (s *Sink) Record(event string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.events = append(s.events, event)
}

// Events returns what has happened since the last call, such as "store ab" and "c dropped: overload".
func (s *Sink) Events() (events []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	events, s.events = s.events, nil
	return events
}

// Stored returns the ids of all tasks that Store has got.
func (s *Sink) Stored() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.stored)
}

// Store implements [model.Sink].
func (s *Sink) Store(tasks []*model.Task) {
	if len(tasks) == 0 {
		return
	}
	s.Record("store " + strings.Join(IDs(tasks), ""))
	s.mu.Lock()
	s.stored = append(s.stored, IDs(tasks)...)
	s.mu.Unlock()
	if s.Next != nil {
		s.Next(tasks)
	}
}

// End implements [model.Sink].
func (s *Sink) End(tasks []*model.Task, fate model.Fate, reason string) {
	for _, t := range tasks {
		s.Record(fmt.Sprint(t.ID, " ", fate, ": ", reason))
		t.Release()
	}
}

// Sift implements [model.Sink].
func (*Sink) Sift(tasks []*model.Task) []*model.Task { return tasks }

// Writing implements [model.Sink].
func (*Sink) Writing(context.Context, []*model.Task) {}

// Written implements [model.Sink].
func (*Sink) Written(_ context.Context, tasks []*model.Task, _ time.Time) {
	for _, t := range tasks {
		t.Release()
	}
}

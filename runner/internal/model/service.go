package model

import (
	"time"

	"github.com/postlude-dev/postlude/internal/envname"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
)

// Service holds the settings that the stages need of one service. It does not
// change once it is registered. Package runner documents the fields.
type Service struct {
	Name          string
	BatchSize     int
	Concurrency   int
	Budget        time.Duration
	Timeout       time.Duration
	RatePerSecond float64
	MaxAge        time.Duration
	MaxAttempts   int
	DropOnOpen    bool
	DeadIfUnsure  bool

	MaxConcurrency           int
	FleetRatePerSecond       float64
	Ordered                  bool
	Account, ReplacesAccount string
	Credentials              string
	Linger                   time.Duration
	// Partition, if set, names the partition of a payload that decodes. It runs user code.
	Partition func(payload []byte) (name string, ok bool)

	// Sink takes the service's tasks when a stage is done with them.
	Sink Sink
}

// AlwaysQueued reports whether a call can take too long to be made within the budget.
func (s *Service) AlwaysQueued() bool { return s.Timeout >= s.Budget }

// Variable returns the name of the environment variable for one of the service's settings.
func (s *Service) Variable(setting string) string {
	return envname.Prefix(s.Name) + setting
}

// MaxDelay is how far ahead a task may be scheduled.
const MaxDelay = 30 * 24 * time.Hour

// UsualTaskBytes is the size of a task that buffers are sized for.
const UsualTaskBytes = 1 << 10

// The bounds of [Service.BundleBytes].
const (
	MinBundleBytes = 64 << 10
	maxBundleBytes = 256 << 10
)

// Ceiling is the most calls at once that the pace may reach.
func (s *Service) Ceiling() int { return max(s.Concurrency, s.MaxConcurrency) }

// TasksInCalls is the most tasks that one process sends at once.
func (s *Service) TasksInCalls() int { return min(s.Ceiling(), 1024) * s.BatchSize }

// BundleBytes is the size at which a bundle is full. Larger bundles save round
// trips but cause more duplicates after a crash, so the size follows the number
// of tasks that a crash repeats anyway.
func (s *Service) BundleBytes() int {
	return min(max(s.TasksInCalls()*UsualTaskBytes/4, MinBundleBytes), maxBundleBytes)
}

// Expire makes dead letters of tasks that have waited longer than MaxAge.
func (s *Service) Expire(tasks []*Task) {
	cause := &Cause{ReasonAge, "still not delivered after " + s.MaxAge.String()}
	for _, t := range tasks {
		t.Cause = cause
	}
	s.Sink.Store(tasks)
}

// Tasks returns the stored tasks of a bundle as the service's. lease may be nil.
func (s *Service) Tasks(stored []bundle.Task, lease *Lease) []*Task {
	values, tasks := make([]Task, len(stored)), make([]*Task, len(stored))
	for i := range stored {
		values[i] = Task{Task: stored[i], Service: s, Lease: lease}
		tasks[i] = &values[i]
	}
	return tasks
}

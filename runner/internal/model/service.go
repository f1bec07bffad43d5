package model

import "time"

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
}

// UsualTaskBytes is the size of a task that buffers are sized for.
const UsualTaskBytes = 1 << 10

// The bounds of [Service.BundleBytes].
const (
	MinBundleBytes = 64 << 10
	maxBundleBytes = 256 << 10
)

// TasksInCalls is the most tasks that one process sends at once.
func (s *Service) TasksInCalls() int { return min(s.Concurrency, 1024) * s.BatchSize }

// BundleBytes is the size at which a bundle is full. Larger bundles save round
// trips but cause more duplicates after a crash, so the size follows the number
// of tasks that a crash repeats anyway.
func (s *Service) BundleBytes() int {
	return min(max(s.TasksInCalls()*UsualTaskBytes/4, MinBundleBytes), maxBundleBytes)
}

// TooOld is the cause for a task that waited longer than MaxAge.
func (s *Service) TooOld() *Cause {
	return &Cause{ReasonAge, "still not delivered after " + s.MaxAge.String()}
}

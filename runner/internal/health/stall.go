package health

import (
	"fmt"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/stats"
)

const (
	// stallAfter is longer than a killed worker's bundles take to come back.
	stallAfter = 3 * time.Minute
	// retryWithin is longer than a failed task waits for its next attempt.
	retryWithin = 15 * time.Minute
	// turnEvery is how many calls may go by before the backlog has its turn.
	turnEvery = 8
)

// stallWatch remembers when a backlog last moved.
type stallWatch struct {
	oldest time.Time
	read   int64
	moved  time.Time
}

// Backlog is what [Watch.CheckBacklog] judges.
type Backlog struct {
	backend.Account
	// Sendable says that the breaker is closed, and this process drains the queue.
	Sendable bool
	// OverLimit says that an ordered log waits because too many of its entries do.
	OverLimit bool
}

// CheckBacklog shows or clears the problem that a backlog does not move although it
// could. One goroutine must call it, about once a minute.
func (w *Watch) CheckBacklog(b Backlog) {
	s, now, read := &w.stall, time.Now(), b.Counts[stats.KindRead]
	if !b.Sendable || b.Oldest.IsZero() || !b.Oldest.Equal(s.oldest) || read != s.read {
		*s = stallWatch{b.Oldest, read, now}
	}
	limit := stallAfter
	// The tasks of an open partition are read as often as a failed task is, but with no call and no error.
	if now.Sub(b.LastErrorAt) < retryWithin || w.service.Partition != nil {
		limit = retryWithin
	}
	for _, perSecond := range []float64{w.service.RatePerSecond, w.service.FleetRatePerSecond} {
		if perSecond > 0 {
			limit += time.Duration(turnEvery / perSecond * float64(time.Second))
		}
	}
	var message string
	switch still := now.Sub(s.moved); {
	case b.OverLimit:
		message = fmt.Sprintf("%d tasks wait, and so many of them wait for failed ones that the rest cannot be reached", b.Tasks)
	case still >= limit+w.service.Timeout:
		message = fmt.Sprintf("%d tasks wait, and none has been tried for %v although the breaker is closed", b.Tasks, still.Round(time.Minute))
	}
	w.show(problem.Stalled, message)
}

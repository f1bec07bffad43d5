package operate

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/journal"
	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner"
)

// readTimeout bounds what the status reads beside the ledger.
const readTimeout = 3 * time.Second

// Status is the fleet at one moment. Its JSON is a published format.
type Status struct {
	Time     time.Time          `json:"time"`
	Store    Store              `json:"store"`
	Services map[string]Service `json:"services"`
	// Problems are the faults that are present now, the most urgent first.
	Problems  []problem.Problem `json:"problems"`
	Processes []runner.Process  `json:"processes"`
}

// Store is the health of the stores, as this process sees it.
type Store struct {
	// Kind is the queue's.
	Kind string `json:"kind"`
	// Degraded is QueueDegraded or BreakersDegraded.
	Degraded         bool `json:"degraded"`
	QueueDegraded    bool `json:"queueDegraded,omitzero"`
	BreakersDegraded bool `json:"breakersDegraded,omitzero"`
	// Stale says that a store could not be read, so the figures are not the fleet's.
	Stale bool `json:"stale,omitzero"`
	// QueueStale says that this store was the queue's.
	QueueStale bool `json:"queueStale,omitzero"`
}

// A Service is a breaker, a ledger, or both under one name.
type Service struct {
	// Breaker is nil for function tasks, which have none in common.
	Breaker *breaker.Status `json:"breaker,omitempty"`
	// DownSince is when the breaker was last closed. Its own OpenedAt moves with each failed probe.
	DownSince time.Time `json:"downSince,omitzero"`
	// Matching counts the last hour's purchases, for a vendor that matches them to ads.
	Matching journal.Matching `json:"matching,omitzero"`
	// Ledger is nil for a breaker that guards no tasks.
	*Ledger
}

// Ledger is [runner.ServiceStatus] as it is published.
type Ledger struct {
	Tasks     runner.Counts `json:"tasks"`
	Scheduled int64         `json:"scheduled,omitzero"`
	Failed    int64         `json:"failed"`
	Backlog   Backlog       `json:"backlog"`
	Pace      runner.Pace   `json:"pace,omitzero"`
	LastError LastError     `json:"lastError,omitzero"`
	Reasons   Reasons       `json:"reasons"`

	OpenPartitions int `json:"openPartitions,omitzero"`

	// Only the metrics show these.
	CallSeconds, BatchSize, BudgetUsed runner.Histogram `json:"-"`
}

// Backlog describes the queued tasks.
type Backlog struct {
	Bytes  int64     `json:"bytes"`
	Oldest time.Time `json:"oldest,omitzero"`
	// EmptyIn is in seconds, and zero if the backlog does not shrink.
	EmptyIn float64 `json:"emptyIn,omitzero"`
}

// Age is how long the oldest task has waited at now, and 0 if none waits.
func (b Backlog) Age(now time.Time) time.Duration {
	if b.Oldest.IsZero() {
		return 0
	}
	return max(now.Sub(b.Oldest), 0)
}

// LastError is a service's latest failure.
type LastError struct {
	Message string    `json:"message"`
	At      time.Time `json:"at"`
}

// Reasons counts tasks by reason. No count ever falls.
type Reasons struct {
	Dead    map[string]int64 `json:"dead,omitempty"`
	Dropped map[string]int64 `json:"dropped,omitempty"`
	Skipped map[string]int64 `json:"skipped,omitempty"`
	Noted   map[string]int64 `json:"noted,omitempty"`
}

// Status reads the ledger and the breakers. It fails only if ctx ends: a store
// that is unavailable shows in [Store].
func (f Fleet) Status(ctx context.Context) (Status, error) {
	ledger, err := f.Runner.Status(ctx)
	if err != nil {
		return Status{}, err
	}
	var matching map[string]journal.Matching
	if !ledger.Queue.Stale {
		reading, cancel := context.WithTimeout(ctx, readTimeout)
		defer cancel()
		dead, err := f.deadLetterProblems(reading, ledger.Services, recentDeath)
		ledger.Problems, ledger.Queue.Stale = append(ledger.Problems, dead...), err != nil
		matching, _ = journal.Of(f.Runner).LastHour(reading) // The status will do without.
	}
	breakers, unread := f.Breakers.Statuses(ctx)
	store := Store{
		Kind:             ledger.Queue.Kind,
		QueueDegraded:    ledger.Queue.Degraded,
		BreakersDegraded: unread != nil || f.Breakers.Degraded(),
		Stale:            unread != nil || ledger.Queue.Stale,
		QueueStale:       ledger.Queue.Stale,
	}
	store.Degraded = store.QueueDegraded || store.BreakersDegraded

	services := make(map[string]Service, len(breakers))
	for name, s := range ledger.Services {
		service := Service{Ledger: newLedger(s), Matching: matching[name]}
		if name != runner.Functions {
			service.Breaker = &breaker.Status{State: breaker.Closed} // A healthy breaker stores nothing.
		}
		services[name] = service
	}
	var history []breaker.Transition
	for name, b := range breakers {
		service := services[name]
		service.Breaker = &b
		if b.State != breaker.Closed {
			if history == nil && unread == nil {
				history, _ = f.Breakers.History(ctx, 0) // Without it, OpenedAt will do.
			}
			service.DownSince = downSince(name, b.OpenedAt, history)
		}
		services[name] = service
	}
	problems := listProblems(ledger.Problems, services, cmp.Or(unread, f.Breakers.StoreErr()))
	return Status{Time: time.Now().UTC(), Store: store, Services: services, Problems: problems, Processes: append([]runner.Process{}, ledger.Processes...)}, nil
}

func newLedger(s runner.ServiceStatus) *Ledger {
	l := &Ledger{
		Tasks: s.Tasks, Scheduled: s.Scheduled, Failed: s.Failed, Pace: s.Pace, OpenPartitions: s.OpenPartitions,
		Backlog:     Backlog{Bytes: s.QueuedBytes, Oldest: s.Oldest, EmptyIn: math.Ceil(s.EmptyIn.Seconds())},
		Reasons:     Reasons{Dead: s.Dead, Dropped: s.Dropped, Skipped: s.Skipped, Noted: s.Noted},
		CallSeconds: s.CallSeconds, BatchSize: s.BatchSize, BudgetUsed: s.BudgetUsed,
	}
	if s.LastError != "" {
		l.LastError = LastError{Message: s.LastError, At: s.LastErrorAt}
	}
	return l
}

// downSince follows a breaker's history, newest first, back to when it left Closed.
func downSince(name string, openedAt time.Time, history []breaker.Transition) time.Time {
	since := openedAt
	for _, t := range history {
		if t.Name != name {
			continue
		}
		if t.To == breaker.Closed {
			break
		}
		since = t.At
		if t.From == breaker.Closed {
			break
		}
	}
	return since
}

package runner

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// Status is the ledger of every process that shares the queue.
type Status struct {
	Queue QueueStatus
	// Services has each service that is registered here or known to the queue,
	// and [Functions] once a function was deferred.
	Services map[string]ServiceStatus
	// Problems are the faults that this process sees now.
	Problems []Problem
}

// Problem is a fault that stops delivery or loses tasks.
type Problem struct {
	// Code is a short fixed name for the kind of fault, such as "queue_full".
	Code string
	// Service is empty if the fault is not that of one service.
	Service string
	// Message names the cause, and Fix says what the operator should do.
	Message, Fix string
	// NeedsAction is false if the fault is expected to pass by itself.
	NeedsAction bool
}

// QueueStatus is the health of the queue, as this process sees it.
type QueueStatus struct {
	// Kind is "redis", "sqlite" or "memory".
	Kind string
	// Degraded says that the queue cannot be written, so tasks wait in a stand-in.
	Degraded bool
	// Stale says that it cannot be read either: the figures are the last ones
	// read, if any, plus what this process knows.
	Stale bool
}

// ServiceStatus is one service's part of the ledger.
type ServiceStatus struct {
	Tasks Counts
	// Dead, Dropped, Skipped and Noted count by reason, and never fall. So, unlike
	// Tasks.Dead, Dead includes letters that were since retried or purged.
	Dead, Dropped, Skipped, Noted map[string]int64
	// Failed counts a task each time that a call with it fails.
	Failed int64

	// QueuedBytes is the size of the backlog. Oldest is when its oldest task was
	// deferred, and zero if there is none.
	QueuedBytes int64
	Oldest      time.Time

	// LastError is the text of the latest failure, and empty if there was none.
	LastError   string
	LastErrorAt time.Time

	// CallSeconds and BatchSize describe calls. BudgetUsed is the share of the
	// budget that had gone when a call with fresh tasks ended.
	CallSeconds, BatchSize, BudgetUsed Histogram
}

// Counts says where a service's tasks are. Queued and Dead are read from the
// queue itself. The others are added up from each process about once a second,
// so a crash can leave them a second's work short.
type Counts struct {
	Accepted int64 `json:"accepted"`
	// InFlight is what the other counts leave of Accepted. If it stays above zero
	// while nothing is being deferred, a crash lost tasks or their counts.
	InFlight  int64 `json:"inFlight"`
	Delivered int64 `json:"delivered"`
	Queued    int64 `json:"queued"`
	Dead      int64 `json:"dead"`
	Dropped   int64 `json:"dropped"`
}

// Status reads the ledger. It fails only if ctx ends: a queue that is away shows
// in [QueueStatus]. It also works after Shutdown, until the queue is closed.
func (r *Runner) Status(ctx context.Context) (Status, error) {
	if !wait(ctx, r.ledger.turn) {
		return Status{}, fmt.Errorf("runner: status: %w", ctx.Err())
	}
	defer r.ledger.endTurn()
	accounts, stale := r.store.Accounts(ctx)
	if err := ctx.Err(); err != nil {
		return Status{}, fmt.Errorf("runner: status: %w", err)
	}

	for _, a := range r.ledger.all() {
		stored, known := accounts[a.service]
		sum := a.delta(false)
		if a.unsent != nil {
			merge(&sum, *a.unsent)
		}
		merge(&sum, backend.Delta{Counts: stored.Counts, LastError: stored.LastError, LastErrorAt: stored.LastErrorAt})
		stored.Counts, stored.LastError, stored.LastErrorAt = sum.Counts, sum.LastError, sum.LastErrorAt
		if known || len(sum.Counts) > 0 {
			accounts[a.service] = stored
		}
	}
	for _, l := range r.allLanes() {
		if a, known := accounts[l.name]; known || !l.Disabled {
			a.Tasks = max(a.Tasks-l.goneFromHolds.Load(), 0)
			accounts[l.name] = a
		}
	}

	s := Status{
		Queue:    QueueStatus{Kind: r.store.Kind(), Degraded: stale || r.store.Degraded(), Stale: stale},
		Services: make(map[string]ServiceStatus, len(accounts)),
	}
	for service, a := range accounts {
		s.Services[service] = serviceStatus(a)
	}
	for _, p := range r.store.Problems() {
		s.Problems = append(s.Problems, Problem(p))
	}
	return s, nil
}

func serviceStatus(a backend.Account) ServiceStatus {
	byReason := func(kind string) map[string]int64 {
		m := map[string]int64{}
		for name, n := range a.Counts {
			if reason, ok := strings.CutPrefix(name, kind+":"); ok {
				m[reason] = n
			}
		}
		return m
	}
	s := ServiceStatus{
		Tasks: Counts{Accepted: a.Counts[countAccepted], Delivered: a.Counts[string(FateDelivered)], Queued: a.Tasks, Dead: a.Letters},
		Dead:  byReason(string(FateDead)), Dropped: byReason(string(FateDropped)),
		Skipped: byReason(countSkipped), Noted: byReason(countNoted),
		Failed:      a.Counts[countFailed],
		QueuedBytes: a.Bytes, Oldest: a.Oldest.UTC(),
		LastError: a.LastError, LastErrorAt: a.LastErrorAt.UTC(),
		CallSeconds: callSeconds.read(a.Counts), BatchSize: batchSize.read(a.Counts), BudgetUsed: budgetUsed.read(a.Counts),
	}
	t := &s.Tasks
	for _, n := range s.Dropped {
		t.Dropped += n
	}
	t.InFlight = max(t.Accepted-t.Delivered-t.Queued-t.Dead-t.Dropped, 0)
	return s
}

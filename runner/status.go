package runner

import (
	"context"
	"fmt"
	"time"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/stats"
)

// Status is the ledger of every process that shares the queue.
type Status struct {
	Queue QueueStatus
	// Services has each service that is registered here or known to the queue,
	// and [Functions] once a function was deferred.
	Services map[string]ServiceStatus
	// Problems are the faults that any of those processes sees now, the most urgent first.
	Problems []Problem
	// Processes are the running ones, by name. One that was killed stays for up to 7 s.
	Processes []Process
}

// Process is one member of the fleet.
type Process struct {
	// Name has the host and the process id.
	Name    string    `json:"name"`
	Version string    `json:"version"`
	Started time.Time `json:"started"`
	// Sends lists the services whose queues it drains.
	Sends []string `json:"sends,omitempty"`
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
	// Degraded says that the queue or its fallback file cannot be written.
	Degraded bool
	// Stale says that it cannot be read either: the figures are the last ones
	// read, if any, plus what this process knows.
	Stale bool
}

// ServiceStatus is one service's part of the ledger.
type ServiceStatus struct {
	Tasks Counts
	// Scheduled counts the tasks whose time has not come. They are in Tasks.Accepted only.
	Scheduled int64
	// Dead, Dropped, Skipped and Noted count by reason, and never fall. So, unlike
	// Tasks.Dead, Dead includes letters that were since retried or purged.
	Dead, Dropped, Skipped, Noted map[string]int64
	// Failed counts a task each time that a call with it fails.
	Failed int64

	// QueuedBytes is the size of the backlog. Oldest is when its oldest task was
	// deferred, and zero if there is none.
	QueuedBytes int64
	Oldest      time.Time

	// EmptyIn is how long the backlog will take at the present pace. It is zero if the backlog does not shrink.
	EmptyIn time.Duration
	Pace    Pace
	// OpenPartitions counts the partitions whose breaker is open, in the process that has the most.
	OpenPartitions int

	// LastError is the text of the latest failure, and empty if there was none.
	LastError   string
	LastErrorAt time.Time

	// CallSeconds and BatchSize describe calls. BudgetUsed is the share of the
	// budget that had gone when a call with fresh tasks ended.
	CallSeconds, BatchSize, BudgetUsed Histogram
}

// Pace is how fast all processes together have sent to a service in the last 10 s. It is
// zero if they have delivered nothing.
type Pace struct {
	// DeliveredPerSecond counts tasks.
	DeliveredPerSecond float64 `json:"deliveredPerSecond"`
	// Concurrency is the present limit on the calls at once.
	Concurrency int `json:"concurrency"`
	// RatePerSecond is the calls that the service's throttles allow, or zero if it has not throttled lately.
	RatePerSecond float64 `json:"ratePerSecond,omitzero"`
}

// Counts says where a service's tasks are. Queued and Dead are read from the
// queue itself. The others are added up from each process about once a second,
// so a crash can leave them a second's work short.
type Counts struct {
	Accepted int64 `json:"accepted"`
	// InFlight is Accepted minus the other counts and the scheduled tasks. If it stays above zero
	// while nothing is being deferred, a crash lost tasks or their counts.
	InFlight  int64 `json:"inFlight"`
	Delivered int64 `json:"delivered"`
	Queued    int64 `json:"queued"`
	Dead      int64 `json:"dead"`
	Dropped   int64 `json:"dropped"`
}

// Histogram is a distribution over the whole fleet, in the form Prometheus uses.
type Histogram struct {
	Count uint64
	Sum   float64
	// Buckets are in rising order.
	Buckets []Bucket
}

// Bucket counts the values of a [Histogram] up to and including a bound.
type Bucket struct {
	UpTo  float64
	Count uint64
}

// Status reads the ledger. It fails only if ctx ends: an unavailable queue shows
// in [QueueStatus]. It also works after Shutdown, until the queue is closed.
func (r *Runner) Status(ctx context.Context) (Status, error) {
	found, err := r.process.Status(ctx)
	if err != nil {
		return Status{}, fmt.Errorf("runner: status: %w", err)
	}
	s := Status{
		Queue:    QueueStatus{Kind: found.Kind, Degraded: found.Degraded, Stale: found.Stale},
		Services: make(map[string]ServiceStatus, len(found.Accounts)),
	}
	for service, a := range found.Accounts {
		var pace model.Pace
		open := 0
		for _, note := range found.Processes {
			pace, open = pace.Plus(note.Paces[service]), max(open, note.OpenPartitions[service])
		}
		s.Services[service] = serviceStatus(a, pace, open)
	}
	for _, p := range found.Problems {
		s.Problems = append(s.Problems, Problem(p))
	}
	for _, note := range found.Processes {
		s.Processes = append(s.Processes, Process{note.Process, note.Version, note.Started.UTC(), note.Sends})
	}
	return s, nil
}

// Ready returns nil unless the queue, or the file behind it, cannot be written. The
// error then matches [ErrUnavailable]. A Redis outage that the file covers leaves the
// runner ready. Ready does no I/O.
func (r *Runner) Ready() error {
	if err := r.process.Ready(); err != nil {
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return nil
}

func serviceStatus(a backend.Account, pace model.Pace, openPartitions int) ServiceStatus {
	byReason := func(kind string) map[string]int64 { return stats.ByReason(a.Counts, kind) }
	s := ServiceStatus{
		Tasks: Counts{Accepted: a.Counts[stats.KindAccepted], Delivered: a.Counts[string(FateDelivered)], Queued: a.Tasks, Dead: a.Letters},
		Dead:  byReason(string(FateDead)), Dropped: byReason(string(FateDropped)),
		Skipped: byReason(stats.KindSkipped), Noted: byReason(stats.KindNoted),
		Failed:    a.Counts[stats.KindFailed],
		Scheduled: a.Scheduled, QueuedBytes: a.Bytes, Oldest: a.Oldest.UTC(),
		EmptyIn: pace.TimeFor(a.Tasks), Pace: Pace{pace.Delivered, pace.Concurrency, pace.Rate}, OpenPartitions: openPartitions,
		LastError: a.LastError, LastErrorAt: a.LastErrorAt.UTC(),
		CallSeconds: histogram(stats.CallSeconds, a.Counts),
		BatchSize:   histogram(stats.BatchSize, a.Counts),
		BudgetUsed:  histogram(stats.BudgetUsed, a.Counts),
	}
	t := &s.Tasks
	for _, n := range s.Dropped {
		t.Dropped += n
	}
	t.InFlight = max(t.Accepted-t.Delivered-t.Queued-s.Scheduled-t.Dead-t.Dropped, 0)
	return s
}

func histogram(scale *stats.Scale, counts map[string]int64) Histogram {
	cumulative, sum := scale.Read(counts)
	h := Histogram{Count: cumulative[len(scale.Bounds)], Sum: sum}
	for i, bound := range scale.Bounds {
		h.Buckets = append(h.Buckets, Bucket{bound, cumulative[i]})
	}
	return h
}

// Report shows a problem in the whole fleet's status for the time d. A later report
// with the same code and service replaces it.
func (r *Runner) Report(p Problem, d time.Duration) {
	r.process.Report(problem.Problem(p), d)
}

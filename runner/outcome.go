package runner

import "github.com/postlude-dev/postlude/runner/internal/stats"

// Fate is how a task ended.
type Fate string

const (
	// FateDelivered says that the service took the task, or the function returned nil.
	FateDelivered Fate = "delivered"
	// FateDead says that the task is kept as a dead letter.
	FateDead Fate = "dead"
	// FateDropped says that the task is gone.
	FateDropped Fate = "dropped"
)

// Outcome tells [Config.OnOutcome] how a task ended.
type Outcome struct {
	// Service is the task's service, or [Functions].
	Service string
	// ID is the task's id, or the function's name.
	ID   string
	Fate Fate
	// Reason is a short fixed word such as "rejected", and empty if delivered.
	Reason string
}

func (c Config) outcomeHook() func(stats.Outcome) {
	if c.OnOutcome == nil {
		return nil
	}
	return func(o stats.Outcome) { c.OnOutcome(Outcome{o.Service, o.ID, Fate(o.Fate), o.Reason}) }
}

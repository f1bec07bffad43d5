package model

import "strings"

// Fate is how a task ended. The ledger stores these names.
type Fate string

// The three ways in which a task can end.
const (
	Delivered Fate = "delivered"
	Dead      Fate = "dead"
	Dropped   Fate = "dropped"
)

// Cause says why a task is a dead letter.
type Cause struct {
	Reason, Message string
}

// The reasons for which a task becomes a dead letter.
const (
	ReasonRejected    = "rejected"
	ReasonUnsure      = "unsure"
	ReasonAttempts    = "max_attempts"
	ReasonAge         = "max_age"
	ReasonUndecodable = "undecodable"
)

// The reasons for which a task is dropped.
const (
	ReasonOpen        = "breaker_open"
	ReasonFailed      = "failed"
	ReasonBudget      = "out_of_budget"
	ReasonOverload    = "overload"
	ReasonSuperseded  = "superseded"
	ReasonCancelled   = "cancelled"
	ReasonDuplicate   = "duplicate"
	ReasonForgotten   = "forgotten" // also of a dead letter
	ReasonQueuePurged = "queue_purged"
	ReasonDiscarded   = "discarded"
	ReasonNotStored   = "not_stored"
	ReasonShutdown    = "shutdown"
	ReasonPanic       = "panic"
	ReasonAbandoned   = "abandoned"
)

// The reasons for which a dead letter is deleted. It then counts as dropped.
const (
	ReasonPurged      = "dead_purged"
	ReasonDeadExpired = "dead_expired"
	ReasonDeadEvicted = "dead_evicted"
)

// Intended reports whether a task that is dropped for this reason is no loss.
func Intended(reason string) bool {
	return reason == ReasonSuperseded || reason == ReasonCancelled || reason == ReasonDuplicate || reason == ReasonDiscarded || reason == ReasonForgotten
}

// Message is err's text, cut to what a dead letter or the ledger keeps.
func Message(err error) string {
	const limit = 1000
	s := err.Error()
	if len(s) > limit {
		s = s[:limit] + "…"
	}
	return strings.ToValidUTF8(s, "")
}

package model

import "time"

// Fault says who caused a call to fail. The breaker hears only of a ServiceFault and a SetupFault.
type Fault int

const (
	// NoFault is a success, a rejection, or no call at all.
	NoFault Fault = iota
	// ServiceFault is any failure that nothing else explains.
	ServiceFault
	// TaskFault is a failure that other tasks do not share.
	TaskFault
	// SetupFault is a wrong URL or secret. The tasks spend no attempt.
	SetupFault
	// PaceFault is a failure that too many calls have caused.
	PaceFault
	// OtherBreaker says that Send met an open breaker of its own. The tasks wait for that.
	OtherBreaker
)

// Result describes one call and its answer.
type Result struct {
	// Tasks were in the call. Invalid were left out of it, and each has a Cause.
	Tasks, Invalid []*Task
	// Err is the answer for all tasks, unless Each has one for each.
	Err  error
	Each []error
	// Overall is the answer by which the call as a whole is judged.
	Overall error
	Fault   Fault
	// Took is how long Send ran.
	Took time.Duration
	// TimedOut says that the call's context ended before Send returned.
	TimedOut bool
	// Cancelled says that a shutdown ended the call.
	Cancelled bool
	// FailedProbe says that the call was a probe, and has opened the breaker again.
	FailedProbe bool
	// Opened is when the breaker opened, if it counted this failure and is now open.
	Opened time.Time
	// Succeeded says that the service took the batch, or a part of it.
	Succeeded bool
}

// AnswerFor returns the answer to the i-th task, and its verdict.
func (r *Result) AnswerFor(i int) (Verdict, error) {
	err := r.Err
	if r.Each != nil {
		err = r.Each[i]
	}
	if r.TimedOut {
		return VerdictOf(err, Unsure), err
	}
	return VerdictOf(err, Failed), err
}

// Verdict returns the verdict of the call as a whole.
func (r *Result) Verdict() Verdict { return VerdictOf(r.Overall, Failed) }

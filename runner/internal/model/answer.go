package model

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/breaker"
)

// Verdict is what a service's answer says about a task.
type Verdict int

// Package runner documents each verdict at the function of its name.
const (
	Accepted Verdict = iota
	Failed
	Unsure
	Throttled
	Rejected
)

// ErrNoCall tells a breaker that its permit was not used.
var ErrNoCall = breaker.Mark(errors.New("no call was made"), breaker.Neutral)

type answerError struct {
	verdict Verdict
	marked  error // tells the breaker how to count the call
}

// Answer returns err with a verdict for the runner and an outcome for the
// breaker. It is nil for a nil err.
func Answer(err error, v Verdict, outcome breaker.Outcome) error {
	return MarkedAnswer(breaker.Mark(err, outcome), v)
}

// MarkedAnswer is [Answer] for an error that already has the breaker's mark.
func MarkedAnswer(marked error, v Verdict) error {
	if marked == nil {
		return nil
	}
	return &answerError{v, marked}
}

func (a *answerError) Error() string { return a.marked.Error() }
func (a *answerError) Unwrap() error { return a.marked }

// VerdictOf reads one answer. An error without a verdict gets the verdict plain.
func VerdictOf(err error, plain Verdict) Verdict {
	if err == nil {
		return Accepted
	}
	if a, ok := errors.AsType[*answerError](err); ok {
		return a.verdict
	}
	return plain
}

// UnauthorizedError marks an answer that says that the service refuses our credentials.
type UnauthorizedError struct {
	Err error
}

func (e *UnauthorizedError) Error() string { return e.Err.Error() }
func (e *UnauthorizedError) Unwrap() error { return e.Err }

// Unauthorized returns the answer, of those in err, that refuses our credentials, or nil.
func Unauthorized(err error) error {
	answers := []error{err}
	if each, ok := errors.AsType[*EachError](err); ok {
		answers = each.Answers
	}
	for _, answer := range answers {
		if _, ok := errors.AsType[*UnauthorizedError](answer); ok {
			return answer
		}
	}
	return nil
}

// EachError holds one answer for each task of a batch.
type EachError struct {
	Answers []error
}

func (e *EachError) Error() string {
	if i := slices.IndexFunc(e.Answers, func(err error) bool { return err != nil }); i >= 0 {
		return fmt.Sprintf("task %d of %d: %v", i+1, len(e.Answers), e.Answers[i])
	}
	return "every task was delivered"
}

// Overall returns the answer by which the breaker judges the call.
func (e *EachError) Overall() error {
	var failure error
	for _, err := range e.Answers {
		switch VerdictOf(err, Failed) {
		case Throttled:
			return err
		case Failed, Unsure:
			failure = err
		default:
		}
	}
	if slices.Contains(e.Answers, nil) {
		return nil
	}
	return failure
}

// Result describes one call and its answer.
type Result struct {
	// Tasks were in the call. Invalid were left out of it, and each has a Cause.
	Tasks, Invalid []*Task
	// Err is the answer for all tasks, unless Each has one for each.
	Err  error
	Each []error
	// Took is how long Send ran.
	Took time.Duration
	// TimedOut says that the call's context ended before Send returned.
	TimedOut bool
	// Cancelled says that a shutdown ended the call.
	Cancelled bool
	// FailedProbe says that the call was a probe, and has opened the breaker again.
	FailedProbe bool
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

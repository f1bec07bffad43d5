package model

import (
	"cmp"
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
	pause   time.Duration
}

// Answer returns err with a verdict for the runner and an outcome for the
// breaker. It is nil for a nil err.
func Answer(err error, v Verdict, outcome breaker.Outcome) error {
	if err == nil {
		return nil
	}
	return &answerError{verdict: v, marked: breaker.Mark(err, outcome)}
}

// Throttle is the [Answer] that asks for fewer calls, after a pause if that is positive.
func Throttle(err error, pause time.Duration) error {
	if err == nil || pause <= 0 {
		return Answer(err, Throttled, breaker.Failure)
	}
	return &answerError{Throttled, breaker.Pause(err, pause), pause}
}

// PauseOf returns the pause that an answer asks for, or zero.
func PauseOf(err error) time.Duration {
	if a, ok := errors.AsType[*answerError](err); ok {
		return a.pause
	}
	return 0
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

// Overall returns the answer by which the call as a whole is judged.
func (e *EachError) Overall() error {
	var failure, throttle error
	for _, err := range e.Answers {
		switch VerdictOf(err, Failed) {
		case Throttled:
			if throttle = err; PauseOf(err) > 0 {
				return err
			}
		case Failed, Unsure:
			failure = err
		default:
		}
	}
	// A client may answer Throttled for the tasks that it did not send after a failure.
	if throttle == nil && slices.Contains(e.Answers, nil) {
		return nil
	}
	return cmp.Or(failure, throttle)
}

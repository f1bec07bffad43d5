package breaker

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"
)

// Outcome is how a call's result counts. The zero value is undecided.
type Outcome int

const (
	// Success shows that the service is up.
	Success Outcome = iota + 1
	// Failure counts toward opening the breaker.
	Failure
	// Neutral says nothing about the service. It leaves the counts alone, and
	// frees the probe slot if the call held it.
	Neutral
)

// String returns "success", "failure", "neutral" or "undecided".
func (o Outcome) String() string {
	switch o {
	case Success:
		return "success"
	case Failure:
		return "failure"
	case Neutral:
		return "neutral"
	default:
		return "undecided"
	}
}

// Mark returns err, marked to count as o. The outermost mark in an error's
// chain decides, before [Settings.Classify] and the default rules. The message
// is unchanged, and [errors.Is] and [errors.As] see through the mark. If err is
// nil or o is undecided, Mark returns err.
func Mark(err error, o Outcome) error {
	if err == nil || o < Success || o > Neutral {
		return err
	}
	return &markedError{error: err, outcome: o, pause: pauseOf(err)}
}

// Pause returns err, marked as a failure that opens the breaker at once for d,
// up to [Settings.MaxCooldown]. It is for a service that says when to come back.
// If d is not positive, err is a plain failure. If err is nil, Pause returns nil.
func Pause(err error, d time.Duration) error {
	if err == nil {
		return nil
	}
	return &markedError{error: err, outcome: Failure, pause: d}
}

type markedError struct {
	error
	outcome Outcome
	pause   time.Duration
}

func (e *markedError) Unwrap() error { return e.error }

// A defaultOutcomeError says how it counts unless [Settings.Classify] decides.
type defaultOutcomeError interface {
	error
	DefaultOutcome() Outcome
}

// pauseOf returns the pause that err asks for, should it count as a failure.
func pauseOf(err error) time.Duration {
	if marked, ok := errors.AsType[*markedError](err); ok {
		return marked.pause
	}
	if status, ok := errors.AsType[*StatusError](err); ok {
		return status.RetryAfter
	}
	return 0
}

// classify decides how the result of a call made under ctx counts.
func (s *Settings) classify(ctx context.Context, err error) Outcome {
	if err == nil {
		return Success
	}
	if marked, ok := errors.AsType[*markedError](err); ok {
		return marked.outcome
	}
	if s.Classify != nil {
		if o := s.Classify(err); o >= Success && o <= Neutral {
			return o
		}
	}
	if e, ok := errors.AsType[defaultOutcomeError](err); ok {
		return e.DefaultOutcome()
	}
	if status, ok := errors.AsType[*StatusError](err); ok {
		if s.failsOn(status.Code) {
			return Failure
		}
		return Success
	}
	// Not every client wraps context.Canceled, so ask the context as well.
	if errors.Is(err, ErrOpen) || errors.Is(err, context.Canceled) || errors.Is(ctx.Err(), context.Canceled) {
		return Neutral
	}
	return Failure
}

func (s *Settings) failsOn(code int) bool {
	if len(s.FailureStatusCodes) > 0 {
		return slices.Contains(s.FailureStatusCodes, code)
	}
	return code == http.StatusTooManyRequests || code >= http.StatusInternalServerError
}

package runner

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/breaker"
)

// Failed answers that the service did not take the tasks, by a fault that may
// pass. It counts against the breaker. The tasks are queued again with backoff,
// and a batch that fails twice is split. Like every answer, it is nil for a nil err.
func Failed(err error) error {
	return newAnswer(failed, err, breaker.Mark(err, breaker.Failure))
}

// Unsure answers that the tasks were sent but no answer came. It counts as
// [Failed], unless [OnUnsure] or [NoResend] forbids a repeat.
func Unsure(err error) error {
	return newAnswer(unsure, err, breaker.Mark(err, breaker.Failure))
}

// Throttled answers that the service asks for fewer calls. It counts against the
// breaker, and a positive pause opens it for that long, up to its maximum
// cooldown. The tasks are queued again and spend no attempt.
func Throttled(err error, pause time.Duration) error {
	if pause > 0 {
		return newAnswer(throttled, err, breaker.Pause(err, pause))
	}
	return newAnswer(throttled, err, breaker.Mark(err, breaker.Failure))
}

// Rejected answers that a payload is wrong. It is no failure for the breaker.
// The batch is halved and sent again until the culprit stands alone, and that
// task becomes a dead letter.
func Rejected(err error) error {
	return newAnswer(rejected, err, breaker.Mark(err, breaker.Success))
}

// Each gives one answer for each task of the batch, in order, with nil for those
// delivered. A task rejected here becomes a dead letter at once. The call counts
// against the breaker if a task was throttled, or if one failed and none was delivered.
func Each(answers []error) error {
	return &eachError{answers}
}

type verdict int

const (
	delivered verdict = iota
	failed
	unsure
	throttled
	rejected
)

type answerError struct {
	verdict verdict
	marked  error // carries the breaker's reading
}

func newAnswer(v verdict, err, marked error) error {
	if err == nil {
		return nil
	}
	return &answerError{v, marked}
}

func (a *answerError) Error() string { return a.marked.Error() }
func (a *answerError) Unwrap() error { return a.marked }

// verdictOf reads one answer. A plain error takes the verdict given for it.
func verdictOf(err error, plain verdict) verdict {
	if err == nil {
		return delivered
	}
	if a, ok := errors.AsType[*answerError](err); ok {
		return a.verdict
	}
	return plain
}

type eachError struct {
	answers []error
}

func (e *eachError) Error() string {
	if i := slices.IndexFunc(e.answers, func(err error) bool { return err != nil }); i >= 0 {
		return fmt.Sprintf("task %d of %d: %v", i+1, len(e.answers), e.answers[i])
	}
	return "every task was delivered"
}

// whole returns the answer by which the breaker judges the call.
func (e *eachError) whole() error {
	var failure error
	for _, err := range e.answers {
		switch verdictOf(err, failed) {
		case throttled:
			return err
		case failed, unsure:
			failure = err
		default:
		}
	}
	if slices.Contains(e.answers, nil) {
		return nil
	}
	return failure
}

// message is err's text, cut to what a dead letter or the ledger keeps.
func message(err error) string {
	const limit = 1000
	s := err.Error()
	if len(s) > limit {
		s = s[:limit] + "…"
	}
	return strings.ToValidUTF8(s, "")
}

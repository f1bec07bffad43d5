package runner

import (
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

// Failed answers that the service did not take the tasks, by a fault that may
// pass. It counts against the breaker, unless these tasks have failed before and others
// have succeeded since. The tasks are queued again with backoff,
// and a batch that fails twice is split. Like every answer, it is nil for a nil err.
func Failed(err error) error {
	return model.Answer(err, model.Failed, breaker.Failure)
}

// Unsure answers that the tasks were sent but no answer came. It counts as
// [Failed], unless [OnUnsure] or [NoResend] forbids a repeat.
func Unsure(err error) error {
	return model.Answer(err, model.Unsure, breaker.Failure)
}

// Throttled answers that the service asks for fewer calls. The runner waits for a
// positive pause, and lowers its rate. The breaker opens only if the throttles go on with
// no success, or for a pause of over 5 s, and then for that long, up to its maximum
// cooldown. The tasks are queued again and spend no attempt.
func Throttled(err error, pause time.Duration) error {
	return model.Throttle(err, pause)
}

// Rejected answers that a payload is wrong. It is no failure for the breaker.
// The batch is halved and sent again until the wrong task is alone, and that
// task becomes a dead letter.
func Rejected(err error) error {
	return model.Answer(err, model.Rejected, breaker.Success)
}

// Unauthorized answers that the service refuses the credentials. It counts as
// [Failed], or as the answer that err already is. The operator is told to act.
func Unauthorized(err error) error {
	if err == nil {
		return nil
	}
	if model.VerdictOf(err, model.Accepted) == model.Accepted {
		err = Failed(err)
	}
	return &model.UnauthorizedError{Err: err}
}

// Each gives one answer for each task of the batch, in order, with nil for those
// delivered. A task rejected here becomes a dead letter at once. The call counts
// as throttled if a task was, and as failed if one failed and none was delivered.
func Each(answers []error) error {
	return &model.EachError{Answers: answers}
}

package sender

import (
	"errors"
	"slices"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/httpstatus"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

// withVerdict gives a [breaker.StatusError] that has no verdict the one of its status.
func withVerdict(err error) error {
	status, ok := errors.AsType[*breaker.StatusError](err)
	if !ok || model.VerdictOf(err, model.Accepted) != model.Accepted {
		return err
	}
	if status.Code/100 == 2 {
		return nil
	}
	err = &httpstatus.Error{Err: err, Code: status.Code, Configurable: true}
	switch meaning, _ := httpstatus.Judge(status.Code, status.RetryAfter); meaning {
	case httpstatus.Rejected:
		return model.Answer(err, model.Rejected, breaker.Success)
	case httpstatus.Throttled:
		return model.Throttle(err, status.RetryAfter)
	case httpstatus.Unsure:
		return unsure(err)
	case httpstatus.Unauthorized:
		return &model.UnauthorizedError{Err: failed(err)}
	default:
		return failed(err)
	}
}

// withVerdicts is withVerdict for each answer. It does not change the caller's slice.
func withVerdicts(answers []error) []error {
	answers = slices.Clone(answers)
	for i, err := range answers {
		answers[i] = withVerdict(err)
	}
	return answers
}

func failed(err error) error { return model.Answer(err, model.Failed, breaker.Failure) }
func unsure(err error) error { return model.Answer(err, model.Unsure, breaker.Failure) }

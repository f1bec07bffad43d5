package model

import (
	"errors"
	"fmt"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/bundle"
)

// The limits of one task.
const (
	maxPayload = 256 << 10
	maxID      = 256
	maxKeys    = 8
)

// Validate checks a typed task that has its options and its payload.
func Validate(t *Task) error {
	switch e := t.Optional(); {
	case t.Func != nil:
		return errors.New("MaxCost and Guard are for function tasks; a service has its own timeout and breaker")
	case len(t.Payload) > maxPayload:
		return fmt.Errorf("%w: the payload takes %d bytes, and may take %d", ErrLimit, len(t.Payload), maxPayload)
	case len(t.ID) > maxID:
		return fmt.Errorf("%w: the id takes %d bytes, and may take %d", ErrLimit, len(t.ID), maxID)
	case len(e.Ref) > maxID || len(e.Kind) > maxID:
		return fmt.Errorf("%w: a reference may take %d bytes", ErrLimit, maxID)
	case len(t.Keys) > maxKeys*bundle.KeySize:
		return fmt.Errorf("%w: a task has at most %d keys", ErrLimit, maxKeys)
	case !t.Due.IsZero() && time.Until(t.Due) > MaxDelay:
		return fmt.Errorf("%w: a task may be delayed by 30 days", ErrLimit)
	}
	return nil
}

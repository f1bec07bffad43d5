package sqlguard

import (
	"database/sql/driver"
	"errors"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/storage/sqlerr"
)

var errSetUp = breaker.Mark(errors.New("sqlguard: no statement has run"), breaker.Neutral)

// classify returns what the breaker is told of an operation that ended with err.
func classify(r role, err error) error {
	switch {
	case err == nil && (r == connect || r == setUp):
		return errSetUp
	case err == nil:
		return nil
	case errors.Is(err, driver.ErrSkip), errors.Is(err, driver.ErrBadConn):
		// database/sql tries again, another way or on another connection, and
		// that attempt counts. A few stale pooled connections are no outage.
		return breaker.Mark(err, breaker.Neutral)
	case r == connect, sqlerr.Unwell(err):
		return err
	case sqlerr.FromServer(err):
		return harmlessError{err, breaker.Success}
	default: // such as an argument that the driver cannot encode
		return harmlessError{err, breaker.Neutral}
	}
}

// A harmlessError is no failure. Unlike a mark, it leaves the last word to
// [breaker.Settings.Classify].
type harmlessError struct {
	error
	outcome breaker.Outcome
}

func (e harmlessError) Unwrap() error                   { return e.error }
func (e harmlessError) DefaultOutcome() breaker.Outcome { return e.outcome }

// Package operate is what an operator can see and do. The admin routes and the
// worker's commands both go through it, so they show the same documents and
// leave the same audit lines.
package operate

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"unicode/utf8"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner"
)

// The kinds of error that are the operator's to fix. Any other means that the
// store did not answer.
var (
	ErrNotFound = errors.New("not found")
	ErrInvalid  = errors.New("invalid")
)

var errStale = errors.New("the store cannot be read")

// A Fleet is every process that shares the stores of Runner and Breakers.
type Fleet struct {
	Runner   *runner.Runner
	Breakers *breaker.Registry
	// Log takes the audit lines of dead letters. Breakers log their own.
	Log *slog.Logger
}

// An Author says who makes a change, and why.
type Author struct {
	Who, Why string
}

// The limits that breakers set on an audit record, in characters.
const (
	maxWho = 200
	maxWhy = 1000
)

func (a Author) validate() error {
	if utf8.RuneCountInString(a.Who) > maxWho {
		return mistakef(ErrInvalid, "the user's name is longer than %d characters", maxWho)
	}
	if utf8.RuneCountInString(a.Why) > maxWhy {
		return mistakef(ErrInvalid, "the reason is longer than %d characters", maxWhy)
	}
	return nil
}

// A mistakeError matches its kind without repeating the kind's words.
type mistakeError struct {
	kind    error
	message string
}

func mistakef(kind error, format string, args ...any) error {
	return &mistakeError{kind, fmt.Sprintf(format, args...)}
}

func (e *mistakeError) Error() string { return e.message }
func (e *mistakeError) Unwrap() error { return e.kind }

// unknown says that name is not among the keys of known, and which are.
func unknown[V any](what, name string, known map[string]V) error {
	const most = 20
	names := slices.Sorted(maps.Keys(known))
	switch {
	case len(names) == 0:
		return mistakef(ErrNotFound, "no %s is named %q: there are none yet", what, name)
	case len(names) > most:
		return mistakef(ErrNotFound, "no %s is named %q: the status lists all %d", what, name, len(names))
	default:
		return mistakef(ErrNotFound, "no %s is named %q: there are %q", what, name, names)
	}
}

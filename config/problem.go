package config

import (
	"errors"

	"github.com/postlude-dev/postlude/internal/envconfig"
)

// A Problem is something wrong with one variable.
type Problem struct {
	// Variable is the variable's name.
	Variable string
	// Message continues a sentence that starts with the name. It never holds
	// a secret.
	Message string
}

// String returns the whole sentence.
func (p Problem) String() string { return envconfig.Problem(p).String() }

// An Error lists all that is wrong with a set of variables.
type Error struct {
	// Problems has at least one entry.
	Problems []Problem
	// Warnings are those that [Config.Warnings] would have held. A misspelt
	// name among them often explains a problem.
	Warnings []Problem
}

// Error returns a line for each problem and warning.
func (e *Error) Error() string {
	return (&envconfig.Error{Problems: convert[envconfig.Problem](e.Problems), Warnings: convert[envconfig.Problem](e.Warnings)}).Error()
}

// exported turns the loader's error into an [*Error].
func exported(err error) error {
	if e, ok := errors.AsType[*envconfig.Error](err); ok {
		return &Error{Problems: convert[Problem](e.Problems), Warnings: convert[Problem](e.Warnings)}
	}
	return err
}

func convert[To, From Problem | envconfig.Problem](problems []From) (converted []To) {
	for _, p := range problems {
		converted = append(converted, To(p))
	}
	return converted
}

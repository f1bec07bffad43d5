package config

import "strings"

// A Problem is something wrong with one variable.
type Problem struct {
	// Variable is the variable's name.
	Variable string
	// Message continues a sentence that starts with the name. It never holds
	// a secret.
	Message string
}

// String returns the whole sentence.
func (p Problem) String() string { return p.Variable + " " + p.Message }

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
	var b strings.Builder
	b.WriteString("config: invalid settings:")
	for _, p := range e.Problems {
		b.WriteString("\n  " + p.String())
	}
	for _, p := range e.Warnings {
		b.WriteString("\n  warning: " + p.String())
	}
	return b.String()
}

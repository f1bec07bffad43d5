package envconfig

import (
	"context"
	"log/slog"
	"strings"
)

// Problem is config.Problem.
type Problem struct{ Variable, Message string }

func (p Problem) String() string { return p.Variable + " " + p.Message }

// Log writes the problem as a warning.
func (p Problem) Log(ctx context.Context, log *slog.Logger) {
	log.WarnContext(ctx, "check this setting", "variable", p.Variable, "problem", p.Message)
}

// Variable is config.Variable.
type Variable struct {
	Name, Value, Source string
	Secret              bool
}

// Error is config.Error.
type Error struct{ Problems, Warnings []Problem }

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

package vendortest

import (
	"context"
	"errors"
	"log/slog"

	"github.com/postlude-dev/postlude/integrations/sandbox"
	"github.com/postlude-dev/postlude/runner"
)

// Demo is the setting of an Example, which has no [testing.TB]. Its methods
// panic on failure.
type Demo struct {
	Runner  *runner.Runner
	Sandbox *sandbox.Sandbox
}

// StartDemo starts a runner and the fakes.
func StartDemo() *Demo {
	s, err := sandbox.Start(sandbox.Config{})
	must(err)
	r, err := runner.New(runner.Config{
		Budget: 2 * Patience, Logger: slog.New(slog.DiscardHandler),
		Settings: func(string) (runner.Settings, error) { return runner.Settings{Timeout: Patience}, nil },
	})
	must(err)
	return &Demo{r, s}
}

// Flush waits for the tasks deferred so far.
func (d *Demo) Flush() { must(d.Runner.Flush(context.Background())) }

// Stop stops the runner and the fakes.
func (d *Demo) Stop() { must(errors.Join(d.Runner.Shutdown(context.Background()), d.Sandbox.Close())) }

func must(err error) {
	if err != nil {
		panic(err)
	}
}

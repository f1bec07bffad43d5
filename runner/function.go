package runner

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/postlude-dev/postlude/runner/internal/pipeline"
)

// Functions is the service under which the ledger counts all function tasks.
const Functions = pipeline.Functions

// Defer accepts a function, to be run when the scope in ctx ends, or at once if
// there is none. One scope's functions run one after another, by priority, and
// their context keeps ctx's values but not its cancellation.
//
// A function cannot be queued. If it is refused, fails, panics, does not fit in
// the budget or ignores the end of its context, it is dropped and counted. The
// name stands for it in logs and in its [Outcome].
func (r *Runner) Defer(ctx context.Context, name string, fn func(context.Context) error, opts ...Option) error {
	t := newTask(opts)
	f := t.Function()
	f.Run, f.Values, f.Cost = fn, context.WithoutCancel(ctx), cmp.Or(f.Cost, r.cfg.defaultTimeout())
	var err error
	switch {
	case fn == nil:
		err = errors.New("the function is nil")
	case f.Cost < 0 || f.Cost >= r.cfg.Budget:
		err = fmt.Errorf("MaxCost is %v; it must be positive and less than the budget of %v", f.Cost, r.cfg.Budget)
	case t.Flags != 0 || t.ID != "" || t.Keys != "" || t.BatchLimit != 0 || t.Extra != nil || !t.Due.IsZero():
		err = errors.New("a function task takes only Priority, MaxCost and Guard; register a Service for a task that can be queued")
	case f.Guard != "":
		f.Breaker, err = r.cfg.Breakers.Get(f.Guard)
	}
	if err == nil {
		t.ID = name
		err = r.process.Submit(ctx, r.scopeIn(ctx), t)
	}
	if err != nil {
		return fmt.Errorf("runner: defer %q: %w", name, err)
	}
	return nil
}

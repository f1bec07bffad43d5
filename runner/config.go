package runner

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// Config describes a Runner. The zero value sends inline, and keeps breakers
// and queue in memory.
type Config struct {
	// Budget is the time that a scope's tasks have from the end of the scope.
	// A call starts only if its whole timeout fits in what is left. Default 10 s.
	Budget time.Duration
	// Mode says who sends typed tasks. Default [ModeInline].
	Mode Mode
	// LeaveBacklog makes an inline runner send its own tasks only and leave the
	// queue to other processes, as suits a short-lived command.
	LeaveBacklog bool

	// Queue keeps waiting tasks, dead letters and the ledger. Nil keeps them in
	// memory, where they do not survive the process.
	Queue Queue
	// Spill takes what Queue cannot, and its tasks move to Queue when that is back.
	// Memory is the last resort after both.
	Spill Queue

	// Breakers gives each service the breaker of its name. Nil selects default
	// breakers that are local to this runner.
	Breakers *breaker.Registry
	// Settings returns the operator's settings for a service as it is registered.
	Settings func(service string) (Settings, error)

	// Logger gets transitions and a summary a minute. Default [slog.Default].
	Logger *slog.Logger
	// OnOutcome learns how each task ended in this process. It is called from
	// one goroutine, and delays no task: if it falls 100,000 outcomes behind,
	// further ones are left out and logged as a count.
	OnOutcome func(Outcome)
}

// Queue is where tasks wait. Packages redisqueue and filequeue provide one each;
// it cannot be implemented or wrapped elsewhere.
type Queue interface {
	// Close releases what the queue opened. Call it after [Runner.Shutdown].
	Close() error
	backend.Sealed
}

// unseal returns nil for a queue that is nil, or none of ours.
func unseal(q Queue) backend.Queue {
	inner, _ := q.(backend.Queue)
	return inner
}

// Mode says which process sends typed tasks.
type Mode string

const (
	// ModeInline sends tasks from the process that deferred them, which also
	// drains the queue.
	ModeInline Mode = "inline"
	// ModeQueue only enqueues; a worker sends. It needs a [Config.Queue].
	ModeQueue Mode = "queue"
)

func (c Config) withDefaults() (Config, error) {
	c.Budget = cmp.Or(c.Budget, 10*time.Second)
	c.Mode = cmp.Or(c.Mode, ModeInline)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	switch {
	case c.Budget < 0:
		return c, fmt.Errorf("runner: Budget is %v; it must be positive", c.Budget)
	case c.Mode != ModeInline && c.Mode != ModeQueue:
		return c, fmt.Errorf("runner: Mode is %q; it must be %q or %q", c.Mode, ModeInline, ModeQueue)
	case c.Queue != nil && unseal(c.Queue) == nil, c.Spill != nil && unseal(c.Spill) == nil:
		return c, errors.New("runner: Queue and Spill must come straight from redisqueue or filequeue")
	case c.Mode == ModeQueue && c.Queue == nil:
		return c, errors.New("runner: queue mode needs a Queue that a worker can reach: Redis, or a data directory that can be written")
	}
	return c, nil
}

// defaultTimeout is a service's timeout and a function's cost, unless stated.
func (c Config) defaultTimeout() time.Duration {
	return min(3*time.Second, c.Budget/2)
}

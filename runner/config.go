package runner

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/version"
	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/pipeline"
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
	// History is how long [Runner.Find] remembers a task. Default 7 days. A negative time turns it off.
	History time.Duration
	// Version is shown beside the process in the status. The default is that of the main module.
	Version string
	// Tracer, if set, traces each call. Package tracing provides one for OpenTelemetry.
	Tracer Tracer
	// OutboxInsert is the statement of [Lane.DeferTx], with one placeholder. postlude.New sets it.
	OutboxInsert string
	// Divert, if set, is asked for each service that is registered. A function that it
	// returns gets the service's payloads, which then count as delivered. It is for dry runs.
	Divert func(service string) func(payload json.RawMessage)
}

// Tracer links the calls to a service with the requests that deferred their tasks.
type Tracer interface {
	// Parent returns the W3C traceparent of the span in ctx, or "".
	Parent(ctx context.Context) string
	// Call must call send once and return its error. parents has the traceparent of
	// each task of the call, which may be empty.
	Call(ctx context.Context, service string, parents []string, send func(context.Context) error) error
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

// unservedMaxAge is the maximum age of a service that no process has, and whose own limit is therefore unknown.
const unservedMaxAge = 7 * 24 * time.Hour

func (c Config) process() pipeline.Config {
	p := pipeline.Config{
		Budget: c.Budget, Outbox: c.OutboxInsert != "", Tracer: c.Tracer,
		QueueOnly: c.Mode == ModeQueue, LeaveBacklog: c.LeaveBacklog, History: cmp.Or(c.History, 7*24*time.Hour),
		Version: cmp.Or(c.Version, version.OfProgram()), OnOutcome: c.outcomeHook(), Logger: c.Logger,
		MaxAge: func(service string) time.Duration {
			o, _ := c.operatorSettings(service) // Settings that are wrong give the default.
			return cmp.Or(o.MaxAge, unservedMaxAge)
		},
	}
	p.Recorder, _ = c.Queue.(pipeline.Recorder)
	for _, q := range []Queue{c.Queue, c.Spill} {
		if q != nil {
			p.Queues = append(p.Queues, unseal(q))
		}
	}
	return p
}

func (c Config) operatorSettings(service string) (Settings, error) {
	if c.Settings == nil {
		return Settings{}, nil
	}
	return c.Settings(service)
}

// defaultTimeout is a service's timeout and a function's cost, unless stated.
func (c Config) defaultTimeout() time.Duration {
	return min(3*time.Second, c.Budget/2)
}

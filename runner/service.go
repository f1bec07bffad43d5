package runner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/postlude-dev/postlude/internal/plainjson"
)

// Service describes a destination for tasks of type T, which must survive a
// round trip through encoding/json. Queued tasks outlive deploys, so change T
// only in ways that still decode what older code encoded.
type Service[T any] struct {
	// Name names the service's breaker, queue and settings: up to 100 characters.
	Name string
	// Send delivers a batch and must return when ctx ends. Nil means delivered.
	// Any other answer is made with [Failed], [Unsure], [Throttled], [Rejected]
	// or [Each]. A plain error counts as failed, or as unsure if the timeout has
	// passed. Error text is shown to the operator: keep secrets out of it.
	Send func(ctx context.Context, batch []T) error
	// Check, if set, is asked before each attempt. An error makes the task a
	// dead letter without a call.
	Check func(T) error

	// BatchSize is the most tasks that one Send gets. Default 1.
	BatchSize int
	// MaxBatchSize, if set, is the most that the operator may raise BatchSize to.
	MaxBatchSize int
	// Concurrency is the most calls at once from one process. Default 8.
	Concurrency int
	// Timeout bounds one Send, and must be less than the budget.
	// Default 3 s, or half the budget if that is less.
	Timeout time.Duration
	// RatePerSecond limits the calls from one process. Default no limit.
	RatePerSecond float64
	// MaxAge is the age at which a waiting task becomes a dead letter. Default 3 days.
	MaxAge time.Duration
	// MaxAttempts is the number of failed calls that make a task a dead letter.
	// Refusals, failed probes and throttling do not count. Default 25.
	MaxAttempts int
	// OnOpen is the fate of a task that is refused, fails or runs out of budget.
	// Default [OnOpenRequeue].
	OnOpen OnOpen
	// OnUnsure is the fate of a task whose call got no answer. Default [OnUnsureResend].
	OnUnsure OnUnsure
}

// Settings are the operator's choices for one service. Each field that is not
// zero overrides the [Service] field of its name.
type Settings struct {
	// Disabled makes [Lane.Defer] do nothing. What is queued stays queued.
	Disabled      bool
	BatchSize     int
	Concurrency   int
	Timeout       time.Duration
	RatePerSecond float64
	MaxAge        time.Duration
	MaxAttempts   int
	OnOpen        OnOpen
	OnUnsure      OnUnsure
}

// OnOpen is the fate of a task that cannot be delivered now.
type OnOpen string

const (
	// OnOpenRequeue lets the task wait in the queue.
	OnOpenRequeue OnOpen = "requeue"
	// OnOpenDrop waives retries: the task is dropped and counted, unless it is [Durable].
	OnOpenDrop OnOpen = "drop"
)

// OnUnsure is the fate of a task that was sent but not answered.
type OnUnsure string

const (
	// OnUnsureResend treats the task as failed, at the risk of a duplicate.
	OnUnsureResend OnUnsure = "resend"
	// OnUnsureDead makes the task a dead letter, for a person to decide.
	OnUnsureDead OnUnsure = "dead"
)

// settings merges the operator's choices, the service's own and the defaults.
func (s Service[T]) settings(c Config) (Settings, error) {
	var o Settings
	if c.Settings != nil {
		var err error
		if o, err = c.Settings(s.Name); err != nil {
			return o, err
		}
	}
	o.BatchSize = cmp.Or(o.BatchSize, s.BatchSize, 1)
	o.Concurrency = cmp.Or(o.Concurrency, s.Concurrency, 8)
	o.Timeout = cmp.Or(o.Timeout, s.Timeout, c.defaultTimeout())
	o.RatePerSecond = cmp.Or(o.RatePerSecond, s.RatePerSecond)
	o.MaxAge = cmp.Or(o.MaxAge, s.MaxAge, 72*time.Hour)
	o.MaxAttempts = cmp.Or(o.MaxAttempts, s.MaxAttempts, 25)
	o.OnOpen = cmp.Or(o.OnOpen, s.OnOpen, OnOpenRequeue)
	o.OnUnsure = cmp.Or(o.OnUnsure, s.OnUnsure, OnUnsureResend)

	var errs []error
	need := func(ok bool, problem string) {
		if !ok {
			errs = append(errs, errors.New(problem))
		}
	}
	maxBatch := cmp.Or(s.MaxBatchSize, laneTasks)
	need(s.Send != nil, "Send is nil")
	need(o.BatchSize > 0 && o.BatchSize <= maxBatch, fmt.Sprintf("BatchSize is %d; it must be from 1 to %d", o.BatchSize, maxBatch))
	need(o.Concurrency > 0, "Concurrency must be positive")
	need(o.Timeout > 0 && o.Timeout < c.Budget, fmt.Sprintf("Timeout is %v; it must be positive and less than the budget of %v", o.Timeout, c.Budget))
	need(o.RatePerSecond >= 0 && !math.IsInf(o.RatePerSecond, 0), "RatePerSecond must be a positive number")
	need(o.MaxAge > 0, "MaxAge must be positive")
	need(o.MaxAttempts > 0, "MaxAttempts must be positive")
	need(o.OnOpen == OnOpenRequeue || o.OnOpen == OnOpenDrop, `OnOpen must be "requeue" or "drop"`)
	need(o.OnUnsure == OnUnsureResend || o.OnUnsure == OnUnsureDead, `OnUnsure must be "resend" or "dead"`)
	return o, errors.Join(errs...)
}

// loader returns the service's [loader].
func (s Service[T]) loader(codec *plainjson.Codec[T]) loader {
	return func(batch []*task) (send func(context.Context) error, unfit []*cause) {
		values := make([]T, len(batch))
		unfit = make([]*cause, len(batch))
		n := 0
		for i, t := range batch {
			if unfit[i] = s.decode(codec, t.Payload, &values[n]); unfit[i] == nil {
				n++
			}
		}
		return func(ctx context.Context) error { return s.Send(ctx, values[:n]) }, unfit
	}
}

func (s Service[T]) decode(codec *plainjson.Codec[T], payload []byte, into *T) *cause {
	if err := codec.Unmarshal(payload, into); err != nil {
		// The decoder's own message may quote the payload.
		return &cause{reasonUndecodable, fmt.Sprintf("the payload does not decode as %T", *into)}
	}
	if s.Check != nil {
		if err := s.Check(*into); err != nil {
			return &cause{reasonRejected, message(err)}
		}
	}
	return nil
}

// Lane takes the tasks of one service. It is safe for concurrent use.
type Lane[T any] struct {
	lane  *lane
	codec *plainjson.Codec[T]
}

// Register adds a service to the runner. An inline runner starts to drain the
// service's queue at once, so Send may run before Register has returned.
func Register[T any](r *Runner, s Service[T]) (*Lane[T], error) {
	settings, err := s.settings(r.cfg)
	codec := plainjson.For[T]()
	var l *lane
	if err == nil {
		l, err = r.addLane(s.Name, settings, s.loader(codec))
	}
	if err != nil {
		return nil, fmt.Errorf("runner: register %q: %w", s.Name, err)
	}
	return &Lane[T]{l, codec}, nil
}

// Defer accepts a task, to be sent when the scope in ctx ends, or at once if
// there is none. The value is encoded before Defer returns, and may take up to
// 256 KiB. Defer never waits, unless the task is [Durable].
func (l *Lane[T]) Defer(ctx context.Context, value T, opts ...Option) error {
	if l.lane.Disabled {
		return nil
	}
	payload, err := l.codec.Marshal(value)
	if err == nil {
		err = l.lane.accept(ctx, payload, opts)
	}
	if err != nil {
		return fmt.Errorf("runner: defer to %q: %w", l.lane.name, err)
	}
	return nil
}

// Do makes a call whose answer the caller needs now, behind the service's
// breaker and rate limit. Only ctx bounds it, and it works on a disabled service
// too. fn answers as Send does, but not with [Each], and its error is returned.
// A refusal matches [breaker.ErrOpen].
func (l *Lane[T]) Do(ctx context.Context, fn func(context.Context) error) error {
	return l.lane.do(ctx, fn)
}

// Skip counts something that the service was not sent on purpose, under a short
// fixed reason such as "no_consent".
func (l *Lane[T]) Skip(reason string) {
	l.lane.account.add(counter{countSkipped, reason}, 1)
}

// Note counts n occurrences of something that the operator should know of but
// that changes no task's fate, under a short fixed reason.
func (l *Lane[T]) Note(reason string, n int) {
	l.lane.account.add(counter{countNoted, reason}, n)
}

type batchKey struct{}

// IDs returns, inside Send, the id of each task of the batch, in order. An id
// is the same in every attempt, which makes it an idempotency key.
func IDs(ctx context.Context) []string {
	batch, _ := ctx.Value(batchKey{}).([]*task)
	ids := make([]string, len(batch))
	for i, t := range batch {
		ids[i] = t.ID
	}
	return ids
}

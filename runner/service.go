package runner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/postlude-dev/postlude/internal/plainjson"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/dispatch"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/sender"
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
	// passed. A [*breaker.StatusError] is judged by its status, as destination.Verdict
	// does. Error text is shown to the operator: keep secrets out of it.
	Send func(ctx context.Context, batch []T) error
	// Check, if set, is asked before each attempt. An error makes the task a
	// dead letter without a call.
	Check func(T) error

	// BatchSize is the most tasks that one Send gets. Default 1. Batches start at 10
	// tasks, and grow for as long as a call takes under half its timeout.
	BatchSize int
	// MaxBatchSize, if set, is the most that the operator may raise BatchSize to.
	MaxBatchSize int
	// Linger is how long a task waits for its batch to fill. Default none. It is cut to three quarters
	// of what the budget leaves before the timeout, and [Runner.Flush] and [Runner.Shutdown] end it.
	Linger time.Duration
	// Concurrency is the most calls at once from one process. Default 8. The runner makes
	// fewer while they overload the service.
	Concurrency int
	// MaxConcurrency, if set, lets the calls at once grow from Concurrency to this for as long
	// as the service keeps up. A concurrency that the operator sets replaces both.
	MaxConcurrency int
	// Timeout bounds one Send. Default 3 s, or half the budget if that is less.
	// If it is the budget or more, the service's tasks always go through the queue.
	Timeout time.Duration
	// RatePerSecond limits the calls from one process. Default no limit.
	RatePerSecond float64
	// FleetRatePerSecond limits the calls from all processes that share the queue. Default no limit.
	FleetRatePerSecond float64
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

	// Ordered sends the tasks of each [InOrder] key in the order of their deferring.
	// One process at a time then drains the service's queue.
	Ordered bool
	// OrderKey, if set, gives the key of a task that has none, also one that is already
	// queued. at orders stored tasks that were deferred in the same millisecond, and may be zero.
	OrderKey func(T) (key string, at time.Time)
	// Partition, if set, names the endpoint that a task goes to, such as a customer's webhook. It must
	// return at once. A batch then holds one partition. Each has at most a quarter of the calls at once,
	// and a breaker in each process's memory, which has the service's settings and hears of its failures.
	Partition func(T) string
	// About, if set, says whom a task is about, so that [Runner.Forget] finds it. It must return at once.
	About func(T) Shopper
	// Aliases, if set, returns a shopper's identifiers as About reports them, for tasks that hold hashes.
	Aliases func(Shopper) Shopper
	// Account names the account that Send reports to, such as a pixel's id. It must not
	// be a secret. Processes with different accounts never send each other's tasks.
	Account string
	// Credentials names the settings to correct when Send answers [Unauthorized].
	Credentials string
	// Private refuses [Runner.DeferJSON], for a service whose payload is no public format.
	Private bool
}

// Settings are the operator's choices for one service. Each field that is not
// zero overrides the [Service] field of its name.
type Settings struct {
	// Disabled makes [Lane.Defer] only count a skip. What is queued stays queued.
	Disabled      bool
	BatchSize     int
	Concurrency   int
	Timeout       time.Duration
	RatePerSecond float64
	MaxAge        time.Duration
	MaxAttempts   int
	OnOpen        OnOpen
	OnUnsure      OnUnsure

	FleetRatePerSecond float64
	// Ordered turns order on, and Unordered turns it off.
	Ordered, Unordered bool
	// ReplacesAccount names an earlier [Service.Account] whose queued tasks are to go to the present one.
	ReplacesAccount string
	// Linger turns the service's own off if it is negative.
	Linger time.Duration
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
	o, err := c.operatorSettings(s.Name)
	if err != nil {
		return o, err
	}
	o.Ordered = (o.Ordered || s.Ordered) && !o.Unordered
	o.FleetRatePerSecond = cmp.Or(o.FleetRatePerSecond, s.FleetRatePerSecond)
	o.BatchSize = cmp.Or(o.BatchSize, s.BatchSize, 1)
	o.Linger = max(cmp.Or(o.Linger, s.Linger), 0)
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
	maxBatch := cmp.Or(s.MaxBatchSize, dispatch.MaxFresh)
	need(s.Send != nil, "Send is nil")
	need(o.BatchSize > 0 && o.BatchSize <= maxBatch, fmt.Sprintf("BatchSize is %d; it must be from 1 to %d", o.BatchSize, maxBatch))
	need(cmp.Or(o.Concurrency, s.Concurrency) >= 0, "Concurrency must be positive")
	need(s.Linger >= 0, "Linger must not be negative")
	need(o.Timeout > 0, "Timeout must be positive")
	need(o.FleetRatePerSecond >= 0 && !math.IsInf(o.FleetRatePerSecond, 0), "FleetRatePerSecond must be a positive number")
	need(o.RatePerSecond >= 0 && !math.IsInf(o.RatePerSecond, 0), "RatePerSecond must be a positive number")
	need(o.MaxAge > 0, "MaxAge must be positive")
	need(o.MaxAttempts > 0, "MaxAttempts must be positive")
	need(o.OnOpen == OnOpenRequeue || o.OnOpen == OnOpenDrop, `OnOpen must be "requeue" or "drop"`)
	need(o.OnUnsure == OnUnsureResend || o.OnUnsure == OnUnsureDead, `OnUnsure must be "resend" or "dead"`)
	return o, errors.Join(errs...)
}

// model returns the service as the stages see it.
func (s Service[T]) model(o Settings, c Config) *model.Service {
	return &model.Service{
		Concurrency: cmp.Or(o.Concurrency, s.Concurrency, 8), MaxConcurrency: cmp.Or(o.Concurrency, s.MaxConcurrency),
		Name: s.Name, BatchSize: o.BatchSize, Budget: c.Budget, Timeout: o.Timeout,
		RatePerSecond: o.RatePerSecond, MaxAge: o.MaxAge, MaxAttempts: o.MaxAttempts,
		DropOnOpen: o.OnOpen == OnOpenDrop, DeadIfUnsure: o.OnUnsure == OnUnsureDead,
		FleetRatePerSecond: o.FleetRatePerSecond, Ordered: o.Ordered,
		Account: s.Account, ReplacesAccount: o.ReplacesAccount, Credentials: s.Credentials,
		Linger: o.lingerWithin(c.Budget), Partition: s.partitioner(),
	}
}

// lingerWithin cuts the linger, so that a task that has lingered still has time to get a call.
func (o Settings) lingerWithin(budget time.Duration) time.Duration {
	if o.Timeout < budget { // Otherwise no task is sent within the budget.
		budget -= o.Timeout
	}
	return min(o.Linger, min(budget, o.MaxAge)/4*3)
}

// partitioner returns the function that names the partition of a payload, or nil.
func (s Service[T]) partitioner() func([]byte) (string, bool) {
	if s.Partition == nil {
		return nil
	}
	codec := plainjson.For[T]()
	return func(payload []byte) (string, bool) {
		var value T
		if codec.Unmarshal(payload, &value) != nil {
			return "", false
		}
		return s.Partition(value), true
	}
}

// deriver returns the function that gives a stored task its order key, or nil.
func (s Service[T]) deriver(codec *plainjson.Codec[T]) func(*bundle.Task) {
	if s.OrderKey == nil {
		return nil
	}
	return func(t *bundle.Task) {
		var value T
		if codec.Unmarshal(t.Payload, &value) != nil {
			return // It becomes a dead letter when it is sent.
		}
		key, at := s.OrderKey(value)
		if t.Extend().OrderKey = model.Digest(key); t.Stamp == 0 && !at.IsZero() {
			t.Stamp = at.UnixMicro()
		}
	}
}

// decoder returns the function that turns a batch of tasks into a call of Send.
func (s Service[T]) decoder(codec *plainjson.Codec[T]) sender.Decoder {
	return func(batch []*task) (send func(context.Context) error, invalid []*model.Cause) {
		values := make([]T, len(batch))
		n := 0
		for i, t := range batch {
			cause := s.decode(codec, t.Payload, &values[n])
			if cause == nil {
				n++
				continue
			}
			if invalid == nil {
				invalid = make([]*model.Cause, len(batch))
			}
			var zero T
			invalid[i], values[n] = cause, zero
		}
		valid := values[:n]
		return func(ctx context.Context) error { return s.Send(ctx, valid) }, invalid
	}
}

func (s Service[T]) decode(codec *plainjson.Codec[T], payload []byte, into *T) *model.Cause {
	if err := codec.Unmarshal(payload, into); err != nil {
		// The decoder's own message may quote the payload.
		return &model.Cause{Reason: model.ReasonUndecodable, Message: fmt.Sprintf("the payload does not decode as %T", *into)}
	}
	if s.Check != nil {
		if err := s.Check(*into); err != nil {
			return &model.Cause{Reason: model.ReasonRejected, Message: model.Message(err)}
		}
	}
	return nil
}

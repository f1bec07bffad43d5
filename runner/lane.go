package runner

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/postlude-dev/postlude/internal/plainjson"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/sender"
)

// The limits of one task.
const (
	maxPayload = 256 << 10
	maxID      = 256
	maxKeys    = 8
)

// Lane takes the tasks of one service. It is safe for concurrent use.
type Lane[T any] struct {
	runner   *Runner
	pipeline *pipeline
	codec    *plainjson.Codec[T]
}

// Register adds a service to the runner. An inline runner starts to drain the
// service's queue at once, so Send may run before Register has returned.
func Register[T any](r *Runner, s Service[T]) (*Lane[T], error) {
	settings, err := s.settings(r.cfg)
	codec := plainjson.For[T]()
	var p *pipeline
	if err == nil {
		p, err = r.addService(s.model(settings, r.cfg), settings.Disabled, s.decoder(codec))
	}
	if err != nil {
		return nil, fmt.Errorf("runner: register %q: %w", s.Name, err)
	}
	return &Lane[T]{r, p, codec}, nil
}

// Defer accepts a task, to be sent when the scope in ctx ends, or at once if
// there is none. The value is encoded before Defer returns, and may take up to
// 256 KiB. Defer never waits, unless the task is [Durable].
func (l *Lane[T]) Defer(ctx context.Context, value T, opts ...Option) error {
	if l.pipeline.disabled {
		return nil
	}
	payload, err := l.codec.Marshal(value)
	if err == nil {
		err = l.runner.accept(ctx, l.pipeline, payload, opts)
	}
	if err != nil {
		return fmt.Errorf("runner: defer to %q: %w", l.pipeline.service.Name, err)
	}
	return nil
}

// accept makes a task of an encoded value, and submits it.
func (r *Runner) accept(ctx context.Context, p *pipeline, payload []byte, opts []Option) error {
	t := newTask(opts)
	switch {
	case t.Func != nil:
		return errors.New("MaxCost and Guard are for function tasks; a service has its own timeout and breaker")
	case len(payload) > maxPayload:
		return fmt.Errorf("%w: the payload takes %d bytes, and may take %d", ErrLimit, len(payload), maxPayload)
	case len(t.ID) > maxID:
		return fmt.Errorf("%w: the id takes %d bytes, and may take %d", ErrLimit, len(t.ID), maxID)
	case len(t.Keys) > maxKeys*bundle.KeySize:
		return fmt.Errorf("%w: a task has at most %d keys", ErrLimit, maxKeys)
	case t.ID == "":
		t.ID = model.NewID()
	}
	now := time.Now()
	t.Service, t.Payload, t.Since = p.service, payload, now.UnixMilli()
	if t.Keys != "" {
		t.Stamp = r.clock.Next(now)
	}
	return r.submit(ctx, t, p.account)
}

// Do makes a call whose answer the caller needs now, behind the service's
// breaker and rate limit. Only ctx bounds it, and it works on a disabled service
// too. fn answers as Send does, but not with [Each], and its error is returned.
// A refusal matches [breaker.ErrOpen].
func (l *Lane[T]) Do(ctx context.Context, fn func(context.Context) error) error {
	failed, err := l.pipeline.dispatcher.Do(ctx, fn)
	if failed {
		l.pipeline.account.Fail(err, 0)
	}
	return err
}

// Skip counts something that the service was not sent on purpose, under a short
// fixed reason such as "no_consent".
func (l *Lane[T]) Skip(reason string) { l.pipeline.account.Skip(reason) }

// Note counts n occurrences of something that the operator should know of but
// that changes no task's fate, under a short fixed reason.
func (l *Lane[T]) Note(reason string, n int) { l.pipeline.account.Note(reason, n) }

// IDs returns, inside Send, the id of each task of the batch, in order. An id
// is the same in every attempt, which makes it an idempotency key.
func IDs(ctx context.Context) []string {
	batch := sender.Batch(ctx)
	ids := make([]string, len(batch))
	for i, t := range batch {
		ids[i] = t.ID
	}
	return ids
}

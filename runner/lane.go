package runner

import (
	"cmp"
	"context"
	"fmt"
	"reflect"

	"github.com/postlude-dev/postlude/internal/plainjson"
	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner/internal/health"
	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/pipeline"
)

// Lane takes the tasks of one service. It is safe for concurrent use.
type Lane[T any] struct {
	runner   *Runner
	pipeline *pipeline.Pipeline
	codec    *plainjson.Codec[T]
	service  *Service[T]
}

// Register adds a service to the runner. An inline runner starts to drain the
// service's queue at once, so Send may run before Register has returned.
func Register[T any](r *Runner, s Service[T]) (*Lane[T], error) {
	settings, err := s.settings(r.cfg)
	if r.Diverts(s.Name) {
		s.Send = diverted[T](r.cfg.Divert(s.Name))
	}
	l := &Lane[T]{runner: r, codec: plainjson.For[T](), service: &s}
	if err == nil {
		l.pipeline, err = r.addService(pipeline.Definition{
			Service: s.model(settings, r.cfg), Disabled: settings.Disabled, Decode: s.decoder(l.codec), Derive: s.deriver(l.codec),
			Subject: s.subject(l.codec),
		}, s.jsonLane())
	}
	if err != nil {
		return nil, fmt.Errorf("runner: register %q: %w", s.Name, err)
	}
	if settings.Disabled {
		r.cfg.Logger.Warn("this service is switched off, so its tasks are skipped", "service", s.Name, "variable", l.pipeline.Service.Variable("ENABLED"))
	}
	if plainjson.EncodesNothing[T]() {
		r.cfg.Logger.Warn("every field of this service's payload is lost in encoding; export the fields", "service", s.Name, "type", reflect.TypeFor[T]().String())
	}
	return l, nil
}

// Defer accepts a task, to be sent when the scope in ctx ends, or at once if
// there is none. The value is encoded before Defer returns, and may take up to
// 256 KiB. Defer never waits, unless the task is [Durable].
func (l *Lane[T]) Defer(ctx context.Context, value T, opts ...Option) error {
	if l.pipeline.Disabled {
		l.SkipTask(health.SkipDisabled, opts...)
		return nil
	}
	t, err := l.newTask(value, opts)
	if err == nil {
		err = l.runner.accept(ctx, l.pipeline, t)
	}
	if err != nil {
		return fmt.Errorf("runner: defer to %q: %w", l.service.Name, err)
	}
	return nil
}

func (l *Lane[T]) newTask(value T, opts []Option) (t *task, err error) {
	t = newTask(opts)
	if derive := l.service.OrderKey; derive != nil && l.pipeline.Service.Ordered && t.Optional().OrderKey == "" {
		key, _ := derive(value)
		t.Extend().OrderKey = model.Digest(key)
	}
	if partition := l.service.Partition; partition != nil { // This saves decoding the payload for it.
		t.Partition = model.PartitionOf(partition(value))
	}
	if t.Payload, err = l.codec.Marshal(value); err != nil {
		return nil, err
	}
	return t, model.Validate(t)
}

// accept completes a valid task and submits it.
func (r *Runner) accept(ctx context.Context, p *pipeline.Pipeline, t *task) error {
	if parent := r.traceParent(ctx); parent != "" {
		t.Extend().Trace = parent
	}
	if e := t.Optional(); e.UniqueKey != "" {
		if salt := reqctx.UniqueSalt(ctx); salt != "" {
			e.UniqueKey = model.Digest(salt + e.UniqueKey)
		}
	}
	t.Service = p.Service
	return r.process.Submit(ctx, r.scopeIn(ctx), t)
}

func (r *Runner) traceParent(ctx context.Context) string {
	if r.cfg.Tracer == nil {
		return ""
	}
	return cmp.Or(reqctx.TraceParent(ctx), r.cfg.Tracer.Parent(ctx))
}

// Cancel drops the tasks that any process has deferred to the service under this
// [Key] and not yet sent, scheduled ones included. Later tasks are sent as usual.
// It waits until the cancellation is stored, and fails with [ErrUnavailable] if it cannot be.
func (l *Lane[T]) Cancel(ctx context.Context, key string) error {
	if err := l.pipeline.Cancel(ctx, key); err != nil {
		return fmt.Errorf("runner: cancel in %q: %w", l.service.Name, err)
	}
	return nil
}

// Do makes a call whose answer the caller needs now, behind the service's
// breaker and rate limit. Only ctx bounds it, and it works on a disabled service
// too. fn answers as Send does, but not with [Each], and its error is returned.
// A refusal matches [breaker.ErrOpen].
func (l *Lane[T]) Do(ctx context.Context, fn func(context.Context) error) error {
	return l.pipeline.Do(ctx, fn)
}

// Skip counts something that the service was not sent on purpose, under a short
// fixed reason such as "no_consent".
func (l *Lane[T]) Skip(reason string) { l.pipeline.Skip(reason, nil) }

// SkipTask is [Lane.Skip] for something that [Runner.Find] should know of. opts are
// those that its task would have had.
func (l *Lane[T]) SkipTask(reason string, opts ...Option) { l.pipeline.Skip(reason, newTask(opts)) }

// Name returns the service's name.
func (l *Lane[T]) Name() string { return l.service.Name }

// Note counts n occurrences of something that the operator should know of but
// that changes no task's fate, under a short fixed reason.
func (l *Lane[T]) Note(reason string, n int) { l.pipeline.Note(reason, n) }

// IDs returns, inside Send, the id of each task of the batch, in order. An id
// is the same in every attempt, which makes it an idempotency key.
func IDs(ctx context.Context) []string {
	batch, _ := model.CallOf(ctx)
	ids := make([]string, len(batch))
	for i, t := range batch {
		ids[i] = t.ID
	}
	return ids
}

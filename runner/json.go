package runner

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/pipeline"
)

// ErrUnknownService says that no service of that name takes JSON in this process.
var ErrUnknownService = errors.New("no such service")

// jsonLane is a lane without its type.
type jsonLane struct {
	pipeline *pipeline.Pipeline
	// check decodes a payload, and returns its order key. It is nil for a private service.
	check func(payload []byte) (orderKey string, err error)
}

func (s Service[T]) jsonLane() jsonLane {
	if s.Private {
		return jsonLane{}
	}
	return jsonLane{check: func(payload []byte) (key string, err error) {
		var value T
		if err = json.Unmarshal(payload, &value); err != nil {
			// The decoder's own message may quote the payload.
			if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && wrong.Field != "" {
				return "", fmt.Errorf("the payload's field %q has the wrong type for this service", wrong.Field)
			}
			return "", errors.New("the payload does not have the form that this service takes")
		}
		if s.Check != nil {
			err = s.Check(value)
		}
		if err == nil && s.OrderKey != nil {
			key, _ = s.OrderKey(value)
		}
		return key, err
	}}
}

// Services returns the sorted names of the services that [Runner.DeferJSON] takes.
func (r *Runner) Services() (names []string) {
	lanes := *r.lanes.Load()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(lanes)), func(name string) bool { return lanes[name].pipeline.Disabled })
}

func (r *Runner) jsonLane(service string) (jsonLane, error) {
	l, known := (*r.lanes.Load())[service]
	if !known || l.pipeline.Disabled {
		return l, ErrUnknownService
	}
	return l, nil
}

// DeferJSON is [Lane.Defer] for a service that is known by its name. The payload
// must decode as the service's type, and pass its Check.
func (r *Runner) DeferJSON(ctx context.Context, service string, payload json.RawMessage, opts ...Option) error {
	l, err := r.jsonLane(service)
	if err != nil {
		return err
	}
	t := newTask(opts)
	t.Payload = slices.Clone(payload)
	if err := model.Validate(t); err != nil {
		return err
	}
	key, err := l.check(payload)
	if err != nil {
		return err
	}
	if key != "" && l.pipeline.Service.Ordered && t.Optional().OrderKey == "" {
		t.Extend().OrderKey = model.Digest(key)
	}
	return r.accept(ctx, l.pipeline, t)
}

// Cancel is [Lane.Cancel] for a service that [Runner.DeferJSON] takes.
func (r *Runner) Cancel(ctx context.Context, service, key string) error {
	l, err := r.jsonLane(service)
	if err != nil {
		return err
	}
	return l.pipeline.Cancel(ctx, key)
}

// Diverts reports whether [Config.Divert] takes the place of a service's Send.
func (r *Runner) Diverts(service string) bool {
	return r.cfg.Divert != nil && r.cfg.Divert(service) != nil
}

func diverted[T any](take func(json.RawMessage)) func(context.Context, []T) error {
	return func(_ context.Context, batch []T) error {
		for _, value := range batch {
			payload, err := json.Marshal(value)
			if err != nil {
				return Rejected(err)
			}
			take(payload)
		}
		return nil
	}
}

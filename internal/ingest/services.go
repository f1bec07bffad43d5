package ingest

import (
	"context"
	"strings"

	"github.com/postlude-dev/postlude/integrations/httpservice"
	"github.com/postlude-dev/postlude/internal/ingest/stream"
	"github.com/postlude-dev/postlude/runner"
)

// Services is where tasks go.
type Services struct {
	Runner *runner.Runner
	// HTTP returns the HTTP service of a name, or nil.
	HTTP func(name string) *httpservice.Client
}

// Check adds a problem to a record whose service does not take its task in that form.
func (s Services) Check(record *Record) {
	service := s.HTTP(record.Task.Service)
	if record.CheckTask(service != nil); service == nil || record.Problems != nil {
		return
	}
	if err := service.Check(call(record.Task)); err != nil {
		field, problem, _ := strings.Cut(err.Error(), " ")
		record.Refuse(field, problem)
	}
}

// Defer defers the task of a checked record.
func (s Services) Defer(ctx context.Context, record *Record) error {
	t := record.Task
	if service := s.HTTP(t.Service); service != nil {
		return service.Defer(ctx, call(t), t.Options...)
	}
	return s.Runner.DeferJSON(ctx, t.Service, t.Payload, t.Options...)
}

func call(t *stream.Task) httpservice.Call {
	return httpservice.Call{Method: t.Method, Path: t.Path, Body: t.Payload}
}

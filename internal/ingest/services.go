package ingest

import (
	"context"
	"net/http"
	"strings"

	"github.com/postlude-dev/postlude/integrations/httpservice"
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
	switch t := record.Task; {
	case t.Payload == nil && t.Method != http.MethodGet && t.Method != http.MethodDelete:
		record.Refuse("payload", "is required")
	case s.HTTP(t.Service) != nil:
		if err := s.HTTP(t.Service).Check(t.call()); err != nil {
			field, problem, _ := strings.Cut(err.Error(), " ")
			record.Refuse(field, problem)
		}
	case t.Method != "" || t.Path != "":
		record.Refuse("", "only a task of an HTTP service has a method or a path")
	}
}

// Defer defers the task of a checked record.
func (s Services) Defer(ctx context.Context, record *Record) error {
	t := record.Task
	if service := s.HTTP(t.Service); service != nil {
		return service.Defer(ctx, t.call(), t.Options...)
	}
	return s.Runner.DeferJSON(ctx, t.Service, t.Payload, t.Options...)
}

func (t *Task) call() httpservice.Call {
	return httpservice.Call{Method: t.Method, Path: t.Path, Body: t.Payload}
}

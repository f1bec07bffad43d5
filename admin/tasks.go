package admin

import (
	"cmp"
	"context"
	"iter"
	"net/http"
	"slices"
	"strings"

	"github.com/postlude-dev/postlude/integrations/httpservice"
	"github.com/postlude-dev/postlude/internal/ingest"
)

func (h *ingestHandler) serveTasks(w http.ResponseWriter, r *http.Request) {
	h.serve(w, r, h.checkedTasks(h.checkTask), func(ctx context.Context, record *ingest.Record) error {
		t := record.Task
		if service := h.app.HTTPService(t.Service); service != nil {
			return service.Defer(ctx, callOf(t), t.Options...)
		}
		return h.app.Runner.DeferJSON(ctx, t.Service, t.Payload, t.Options...)
	})
}

func (h *ingestHandler) serveCancel(w http.ResponseWriter, r *http.Request) {
	hasKey := func(record *ingest.Record) {
		if record.Task.Key == "" {
			record.Refuse("key", "is required")
		}
	}
	h.serve(w, r, h.checkedTasks(hasKey), func(ctx context.Context, record *ingest.Record) error {
		return h.app.Runner.Cancel(ctx, record.Task.Service, record.Task.Key)
	})
}

// checkedTasks reads tasks, refuses those of unknown services, and passes the others to check.
func (h *ingestHandler) checkedTasks(check func(*ingest.Record)) bodyReader {
	known := h.app.Runner.Services()
	return func(body []byte) iter.Seq[ingest.Record] {
		return func(yield func(ingest.Record) bool) {
			for record := range ingest.TasksIn(body) {
				switch {
				case record.Problems != nil:
				case !slices.Contains(known, record.Task.Service):
					record.Refuse("service", "must be one that takes tasks: "+cmp.Or(strings.Join(known, ", "), "this process has none"))
				default:
					check(&record)
				}
				if !yield(record) {
					return
				}
			}
		}
	}
}

func (h *ingestHandler) checkTask(record *ingest.Record) {
	switch t := record.Task; {
	case t.Payload == nil && t.Method != http.MethodGet && t.Method != http.MethodDelete:
		record.Refuse("payload", "is required")
	case h.app.HTTPService(t.Service) != nil:
		if err := callOf(t).Check(); err != nil {
			field, problem, _ := strings.Cut(err.Error(), " ")
			record.Refuse(field, problem)
		}
	case t.Method != "" || t.Path != "":
		record.Refuse("", "only a task of an HTTP service has a method or a path")
	}
}

func callOf(t *ingest.Task) httpservice.Call {
	return httpservice.Call{Method: t.Method, Path: t.Path, Body: t.Payload}
}

package admin

import (
	"cmp"
	"context"
	"iter"
	"net/http"
	"slices"
	"strings"

	"github.com/postlude-dev/postlude/internal/ingest"
)

func (h *ingestHandler) serveTasks(w http.ResponseWriter, r *http.Request) {
	services := ingest.Services{Runner: h.app.Runner, HTTP: h.app.HTTPService}
	h.serve(w, r, h.checkedTasks(services.Check), services.Defer)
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

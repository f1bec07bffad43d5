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

func (h *ingestHandler) services() ingest.Services {
	return ingest.Services{Runner: h.app.Runner, HTTP: h.app.HTTPService}
}

func (h *ingestHandler) serveTasks(w http.ResponseWriter, r *http.Request) {
	h.serve(w, r, h.checkedTasks(h.services().Check), h.services().Defer)
}

func (h *ingestHandler) serveCancel(w http.ResponseWriter, r *http.Request) {
	h.serve(w, r, h.checkedTasks(hasKey), h.cancel)
}

func hasKey(record *ingest.Record) {
	if record.Task.Key == "" {
		record.Refuse("key", "is required")
	}
}

func (h *ingestHandler) cancel(ctx context.Context, record *ingest.Record) error {
	return h.app.Runner.Cancel(ctx, record.Task.Service, record.Task.Key)
}

// checkedTasks reads tasks, and checks each.
func (h *ingestHandler) checkedTasks(check func(*ingest.Record)) bodyReader {
	return func(body []byte) iter.Seq[ingest.Record] {
		return func(yield func(ingest.Record) bool) {
			for record := range ingest.TasksIn(body) {
				if h.checkTask(&record, check); !yield(record) {
					return
				}
			}
		}
	}
}

// checkTask refuses the task of an unknown service, and passes any other to check.
func (h *ingestHandler) checkTask(record *ingest.Record, check func(*ingest.Record)) {
	switch known := h.app.Runner.Services(); {
	case record.Problems != nil:
	case !h.tasks:
		record.Refuse("", "this app takes no tasks, since admin.Config.Tasks is off")
	case !slices.Contains(known, record.Task.Service):
		record.Refuse("service", "must be one that takes tasks: "+cmp.Or(strings.Join(known, ", "), "this process has none"))
	default:
		check(record)
	}
}

package admin

import (
	"context"
	"errors"
	"net/http"

	"github.com/postlude-dev/postlude/internal/audit"
	"github.com/postlude-dev/postlude/internal/ingest"
	"github.com/postlude-dev/postlude/runner"
)

type deferredAnswer struct {
	Accepted int              `json:"accepted"`
	Refused  int              `json:"refused,omitzero"`
	Problems []ingest.Problem `json:"problems,omitempty"`
	audit.Report
}

// serveDeferred takes all that some pages left to do, in one request. Unlike the other
// routes it keeps the good lines, so that one page's mistake cannot lose another's purchase.
func (h *ingestHandler) serveDeferred(w http.ResponseWriter, r *http.Request) {
	var answer deferredAnswer
	refused := h.withBody(w, r, func(body []byte) *ingestRefusal {
		return h.commit(&answer.Report, func(ctx context.Context) *ingestRefusal {
			ctx = applyHeaders(ctx, r, body)
			var size requestSize
			for line := range ingest.DeferredIn(body) {
				if refused := size.add(&line.Record); refused != nil {
					return refused
				}
				switch err := h.takeDeferred(ctx, &line); {
				case isUnavailable(err):
					return h.unavailable(ctx, err)
				case errors.Is(err, runner.ErrLimit) && runner.Pending(ctx) > maxIngestItems:
					return refuseIngest(http.StatusRequestEntityTooLarge, "too_large", err.Error())
				case err != nil:
					line.Refuse("", err.Error())
				}
				if line.Problems == nil {
					answer.Accepted++
					continue
				}
				answer.Refused++
				h.refusals.add(line.Problems[0].Field + " " + line.Problems[0].Message)
				answer.Problems = append(answer.Problems, line.Problems...)
				answer.Problems = answer.Problems[:min(len(answer.Problems), maxIngestProblems)]
			}
			return nil
		})
	})
	respond(h, w, answer, refused)
}

// takeDeferred does what a line asks, unless the line has problems, which it may add to.
func (h *ingestHandler) takeDeferred(ctx context.Context, line *ingest.Deferred) error {
	record := &line.Record
	switch line.Kind {
	case ingest.KindTask:
		h.checkTask(record, h.services().Check)
	case ingest.KindCancel:
		h.checkTask(record, hasKey)
	default:
	}
	switch {
	case record.Problems != nil:
		return nil
	case line.Kind == ingest.KindEvent:
		return h.app.Track(ctx, record.Event)
	case line.Kind == ingest.KindTask:
		return h.services().Defer(ctx, record)
	case line.Kind == ingest.KindCancel:
		return h.cancel(ctx, record)
	default:
		return h.lookups.ReportAd(ctx, line.Kind == ingest.KindClick, line.Value)
	}
}

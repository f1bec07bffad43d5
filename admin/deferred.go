package admin

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/postlude-dev/postlude/internal/audit"
	"github.com/postlude-dev/postlude/internal/ingest"
	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner"
)

type deferredAnswer struct {
	Accepted int              `json:"accepted"`
	Refused  int              `json:"refused,omitzero"`
	Problems []ingest.Problem `json:"problems,omitempty"`
	// Left has, by service, the lines that the poster must keep and post again.
	Left map[string]string `json:"left,omitempty"`
	audit.Report
}

// serveDeferred takes all that some pages left to do, in one request. Unlike the other
// routes it keeps the good lines, so that one page's mistake cannot lose another's purchase.
//
// A poster that gives "waiting" gets back what a full queue refuses, and all that is for the
// services that it lists there. Its other posts then need not wait for those services.
func (h *ingestHandler) serveDeferred(w http.ResponseWriter, r *http.Request) {
	var answer deferredAnswer
	refused := h.withBody(w, r, func(body []byte) *ingestRefusal {
		ctx, batch := newBatch(&answer.Report)
		defer batch.Discard()
		query := r.URL.Query()
		waiting := strings.FieldsFunc(query.Get("waiting"), func(r rune) bool { return r == ',' })
		if query.Has("waiting") {
			batch.Resumable()
			batch.Waiting(waiting)
		}
		offers, refused := h.takeLines(applyHeaders(ctx, r, body), body, &answer)
		if refused != nil {
			return refused
		}
		results := batch.Commit()
		for _, result := range results {
			if result.Err != nil && (!result.Left || !query.Has("waiting")) {
				return h.unavailable(ctx, result.Err)
			}
		}
		answer.Left = offers.Left(results, waiting)
		return nil
	})
	respond(h, w, answer, refused)
}

// takeLines adds the good lines to the batch in ctx, and counts all in the answer.
func (h *ingestHandler) takeLines(ctx context.Context, body []byte, answer *deferredAnswer) (*ingest.Offers, *ingestRefusal) {
	var offers ingest.Offers
	var size requestSize
	batch := reqctx.BatchIn(ctx)
	for line := range ingest.DeferredIn(body) {
		if refused := size.add(&line.Record); refused != nil {
			return nil, refused
		}
		switch err := h.takeDeferred(ctx, &line); {
		case isUnavailable(err):
			return nil, h.unavailable(ctx, err)
		case errors.Is(err, runner.ErrLimit) && batch.Len() > maxIngestItems:
			return nil, refuseIngest(http.StatusRequestEntityTooLarge, "too_large", err.Error())
		case err != nil:
			line.Refuse("", err.Error())
		}
		if offers.Add(batch, &line); line.Problems == nil {
			answer.Accepted++
			continue
		}
		answer.Refused++
		h.refusals.add(line.Problems[0].Field + " " + line.Problems[0].Message)
		answer.Problems = append(answer.Problems, line.Problems...)
		answer.Problems = answer.Problems[:min(len(answer.Problems), maxIngestProblems)]
	}
	return &offers, nil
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
	case line.Kind == ingest.KindEvent && line.Only != "":
		return h.trackOnly(ctx, line)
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

// trackOnly gives an event to the one vendor that lacks it. The others would count their skips again.
func (h *ingestHandler) trackOnly(ctx context.Context, line *ingest.Deferred) error {
	offered := false
	report := &audit.Report{Withholds: func(service string) bool {
		offered = offered || service == line.Only
		return service != line.Only
	}}
	err := h.app.Track(audit.With(ctx, report), line.Event)
	if err == nil && !offered {
		line.Refuse("only", "must be a vendor that is on and takes this event")
	}
	return err
}

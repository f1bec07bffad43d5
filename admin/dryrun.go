package admin

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/postlude-dev/postlude/internal/audit"
	"github.com/postlude-dev/postlude/internal/dryrun"
	"github.com/postlude-dev/postlude/internal/ingest"
)

const (
	// maxDryRunEvents bounds the answer, which holds every payload.
	maxDryRunEvents = 100
	// maxDryRuns may run at once. Each builds an app.
	maxDryRuns = 4
)

// asksDryRun takes any value but a clear no as a yes, because a mistake must not send anything.
func asksDryRun(r *http.Request) bool {
	query := r.URL.Query()
	values := slices.Concat(query["dry_run"], query["dry-run"], query["dryRun"])
	return slices.ContainsFunc(values, func(v string) bool { return v != "0" && !strings.EqualFold(v, "false") })
}

// serveDryRun says what the vendors would get of a request's events. Its refusals are
// no problem, since nothing was meant to be sent.
func (h *ingestHandler) serveDryRun(w http.ResponseWriter, r *http.Request) {
	answer := struct {
		DryRun bool `json:"dry_run"`
		Events int  `json:"events"`
		audit.Report
		dryrun.Result
	}{DryRun: true}
	refused := h.withBody(w, r, func(body []byte) (refused *ingestRefusal) {
		if answer.Events, refused = checkRecords(ingest.RecordsIn(body)); refused != nil {
			return refused
		}
		if answer.Events > maxDryRunEvents {
			return refuseIngest(http.StatusRequestEntityTooLarge, "too_many_events", fmt.Sprintf("a dry run takes at most %d events", maxDryRunEvents))
		}
		wait, cancel := context.WithTimeout(r.Context(), maxIngestWait)
		defer cancel()
		if h.dryRuns.Acquire(wait, 1) != nil {
			return ingestBusy
		}
		defer h.dryRuns.Release(1)
		var err error
		answer.Result, err = dryrun.Of(h.app)(r.Context(), func(track dryrun.Track) {
			ctx := audit.With(context.Background(), &answer.Report) // not the request's, as in commit
			refused = h.takeAll(ctx, ingest.RecordsIn(body), func(ctx context.Context, record *ingest.Record) error {
				return track(ctx, record.Event)
			})
		})
		if err != nil {
			return refuseIngest(http.StatusServiceUnavailable, "unavailable", "the dry run failed: "+err.Error())
		}
		return refused
	})
	if refused != nil {
		refused.askToRetry(w)
		writeJSON(w, refused.status, refused)
		return
	}
	writeJSON(w, http.StatusOK, answer)
}

package admin

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"net/http"
	"regexp"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/internal/audit"
	"github.com/postlude-dev/postlude/internal/ingest"
	"github.com/postlude-dev/postlude/internal/lookups"
	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner"
)

const (
	maxIngestEvents   = 10_000
	maxIngestItems    = 50_000 // for some vendors each is a task
	maxIngestProblems = 100    // listed in one answer

	// The tasks of a request weigh several times its body, so only
	// workingBytes of bodies are turned into tasks at once. A small body counts
	// as smallBody, which lets 384 requests share a commit.
	workingBytes = 12 << 20
	// maxIngestWait is how long a request waits for its share of that.
	maxIngestWait = 5 * time.Second
)

// ingestHandler serves the routes that take events, tasks and lookups.
type ingestHandler struct {
	app      *postlude.App
	log      *slog.Logger
	bodies   *bodies
	working  *semaphore.Weighted
	dryRuns  *semaphore.Weighted
	warnings rate.Sometimes
	refusals refusals

	tasks          bool // Config.Tasks
	lookups        lookups.Vendors
	lookupWarnings rate.Sometimes
}

func newIngest(app *postlude.App, log *slog.Logger, cfg Config) *ingestHandler {
	return &ingestHandler{
		app: app, log: log, bodies: newBodies(),
		working:  semaphore.NewWeighted(workingBytes),
		dryRuns:  semaphore.NewWeighted(maxDryRuns),
		warnings: rate.Sometimes{Interval: time.Minute},
		refusals: refusals{report: app.Runner.Report},

		tasks: cfg.Tasks,
		lookups: lookups.Vendors{
			Offered: slices.Clone(cfg.Lookups), Policy: app.Policy(), ProjectAgora: app.ProjectAgora, Manago: app.Manago, Advisable: app.Advisable,
		},
		lookupWarnings: rate.Sometimes{Interval: time.Minute},
	}
}

// ingestRefusal is the usual error answer, with the events' problems beside it.
type ingestRefusal struct {
	Error    errorDetail      `json:"error"`
	Problems []ingest.Problem `json:"problems,omitempty"`
	status   int
}

func refuseIngest(status int, code, message string) *ingestRefusal {
	return &ingestRefusal{status: status, Error: errorDetail{Code: code, Message: message}}
}

func refuseEvents(status int, code string, problems []ingest.Problem) *ingestRefusal {
	refused := refuseIngest(status, code, "nothing was accepted: "+problems[0].String())
	refused.Problems = problems
	return refused
}

var ingestBusy = refuseIngest(http.StatusServiceUnavailable, "busy", "too many events are arriving at once; nothing was accepted, so send them again")

func (f *ingestRefusal) askToRetry(w http.ResponseWriter) {
	if f.status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
}

func (h *ingestHandler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if asksDryRun(r) {
		h.serveDryRun(w, r)
		return
	}
	h.serve(w, r, ingest.RecordsIn, func(ctx context.Context, record *ingest.Record) error { return h.app.Track(ctx, record.Event) })
}

// traceParent is the form of that W3C header. Any other value is ignored.
var traceParent = regexp.MustCompile(`^00-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}$`)

// applyHeaders applies a request's Idempotency-Key and Traceparent to the batch in ctx.
// A key covers only the same body at the same route, so one that is reused by mistake loses nothing.
func applyHeaders(ctx context.Context, r *http.Request, body []byte) context.Context {
	if key := r.Header.Get("Idempotency-Key"); key != "" {
		digest := sha256.Sum256(fmt.Appendf(nil, "%s %x %s", r.Pattern, sha256.Sum256(body), key))
		reqctx.BatchIn(ctx).Once(hex.EncodeToString(digest[:16]))
	}
	return reqctx.WithTraceParent(ctx, traceParent.FindString(r.Header.Get("Traceparent")))
}

// A bodyReader yields the events or tasks of a body, and a recordTaker defers one.
type (
	bodyReader  func(body []byte) iter.Seq[ingest.Record]
	recordTaker func(context.Context, *ingest.Record) error
)

// serve takes all that the request holds, or nothing.
func (h *ingestHandler) serve(w http.ResponseWriter, r *http.Request, read bodyReader, take recordTaker) {
	var answer struct {
		Accepted int `json:"accepted"`
		audit.Report
	}
	refused := h.withBody(w, r, func(body []byte) (refused *ingestRefusal) {
		if answer.Accepted, refused = checkRecords(read(body)); refused != nil {
			return refused
		}
		return h.commit(&answer.Report, func(ctx context.Context) *ingestRefusal {
			return h.takeAll(applyHeaders(ctx, r, body), read(body), take)
		})
	})
	respond(h, w, answer, refused)
}

// respond writes the answer to a request that was taken, or else its refusal.
func respond[T any](h *ingestHandler, w http.ResponseWriter, answer T, refused *ingestRefusal) {
	if refused == nil {
		writeJSON(w, http.StatusAccepted, answer)
		return
	}
	h.refusals.note(refused)
	refused.askToRetry(w)
	writeJSON(w, refused.status, refused)
}

// withBody reads the request's body, and passes it to use once there is memory to work on it.
func (h *ingestHandler) withBody(w http.ResponseWriter, r *http.Request, use func(body []byte) *ingestRefusal) *ingestRefusal {
	// A browser puts one of these on every POST, and no page can remove them.
	// Content-Type cannot serve: curl and PHP default to that of a form.
	if r.Header["Origin"] != nil || r.Header["Sec-Fetch-Site"] != nil {
		return refuseIngest(http.StatusForbidden, "browser", "events are not taken from a browser; post them from your server, without an Origin header")
	}
	if asksDryRun(r) && r.Pattern != "POST /v1/events" {
		return refuseIngest(http.StatusBadRequest, "invalid", "nothing was accepted: only /v1/events has a dry run")
	}
	body, release, refused := h.bodies.read(w, r)
	defer release()
	if refused != nil {
		return refused
	}

	wait, cancel := context.WithTimeout(r.Context(), maxIngestWait)
	defer cancel()
	weight := int64(max(len(body), smallBody))
	if h.working.Acquire(wait, weight) != nil {
		return ingestBusy
	}
	defer h.working.Release(weight)
	return use(body)
}

// checkRecords counts the records of a body, if all are valid. It keeps none:
// decoded, they can take ten times the room.
func checkRecords(records iter.Seq[ingest.Record]) (int, *ingestRefusal) {
	var problems []ingest.Problem
	var size requestSize
	for record := range records {
		if refused := size.add(&record); refused != nil {
			return 0, refused
		}
		if problems = append(problems, record.Problems...); len(problems) >= maxIngestProblems {
			problems = problems[:maxIngestProblems]
			break
		}
	}
	if problems != nil {
		return 0, refuseEvents(http.StatusBadRequest, "invalid_events", problems)
	}
	return size.records, nil
}

type requestSize struct{ records, items int }

// add counts a record, and refuses a request that has grown too large.
func (s *requestSize) add(record *ingest.Record) *ingestRefusal {
	s.records, s.items = s.records+1, s.items+len(record.Event.Items)
	if s.records > maxIngestEvents || s.items > maxIngestItems {
		return refuseIngest(http.StatusRequestEntityTooLarge, "too_many_events",
			fmt.Sprintf("a request takes at most %d events, with %d items in all", maxIngestEvents, maxIngestItems))
	}
	return nil
}

func isUnavailable(err error) bool {
	return errors.Is(err, runner.ErrClosed) || errors.Is(err, runner.ErrUnavailable)
}

// takeAll defers the tasks of a checked body.
func (h *ingestHandler) takeAll(ctx context.Context, records iter.Seq[ingest.Record], take recordTaker) *ingestRefusal {
	for record := range records {
		if err := take(ctx, &record); isUnavailable(err) {
			return h.unavailable(ctx, err)
		} else if err != nil {
			record.Refuse("", err.Error())
			if errors.Is(err, runner.ErrLimit) {
				return refuseEvents(http.StatusRequestEntityTooLarge, "too_large", record.Problems)
			}
			return refuseEvents(http.StatusBadRequest, "invalid_events", record.Problems)
		}
	}
	return nil
}

// newBatch does not use the request's context: behind App.Middleware, the address and
// user agent of the shop's server would become the shopper's.
func newBatch(report *audit.Report) (context.Context, *reqctx.Batch) {
	return reqctx.NewBatch(audit.With(context.Background(), report))
}

// commit puts what track defers in the queue, unless track refuses the request.
func (h *ingestHandler) commit(report *audit.Report, track func(context.Context) *ingestRefusal) *ingestRefusal {
	ctx, batch := newBatch(report)
	defer batch.Discard()
	if refused := track(ctx); refused != nil {
		return refused
	}
	if err := batch.Commit().Err(); err != nil {
		return h.unavailable(ctx, err)
	}
	return nil
}

// unavailable tells the cause, which may name a host or a path, to the log only.
func (h *ingestHandler) unavailable(ctx context.Context, cause error) *ingestRefusal {
	h.warnings.Do(func() { h.log.WarnContext(ctx, "refusing events that cannot be stored", "error", cause) })
	return refuseIngest(http.StatusServiceUnavailable, "unavailable", "the events could not be stored; send them again later")
}

package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"slices"

	"github.com/tidwall/gjson"
	"golang.org/x/time/rate"

	"github.com/postlude-dev/postlude/event"
	"github.com/postlude-dev/postlude/internal/audit"
	"github.com/postlude-dev/postlude/internal/segment"
	"github.com/postlude-dev/postlude/runner"
)

// Segment says how to read what the messages of Segment's protocol leave open.
type Segment struct {
	// Currency is that of an amount that has none. Default USD, as in Segment.
	Currency string
	// These list, with commas between them, the consent categories that allow each purpose.
	// The defaults are "Analytics, Performance, Statistics, C0002" and "Advertising,
	// Marketing, Targeting, C0004".
	AnalyticsCategories, MarketingCategories string
}

// The last parts of the protocol's paths. The Ruby client posts to "import", and Java's adds a slash.
var (
	batchRoutes   = []string{"batch", "import", "import/{$}"}
	segmentRoutes = append([]string{"track", "page", "identify", "screen", "group", "alias"}, batchRoutes...)
)

const javasRoute = "/v1/import/"

// segmentAnswer must come with status 200: some clients resend after any other success.
type segmentAnswer struct {
	Success  bool `json:"success"`
	Accepted int  `json:"accepted"`
	Ignored  int  `json:"ignored,omitzero"`
	Refused  int  `json:"refused,omitzero"`
	// Problems describes the first refused messages.
	Problems []segmentProblem `json:"problems,omitempty"`
	audit.Report
}

type segmentProblem struct {
	Index     int    `json:"index"`
	MessageID string `json:"message_id,omitzero"`
	Message   string `json:"message"`
}

// serveSegment serves one of the protocol's routes. Its errors have no "error" around
// them, because a client retries those that it cannot read.
func (h *ingestHandler) serveSegment(route string, access *access, cfg Segment) http.HandlerFunc {
	kind := route
	if slices.Contains(batchRoutes, route) {
		kind = ""
	}
	// Clients discard the answer, so the log is where a refused message can be found.
	logLimit := rate.NewLimiter(1, maxIngestProblems)
	return func(w http.ResponseWriter, r *http.Request) {
		var answer segmentAnswer
		refused := access.segmentRefusal(r, nil)
		if refused == nil {
			refused = h.withBody(w, r, func(body []byte) *ingestRefusal {
				if !json.Valid(body) {
					return refuseIngest(http.StatusBadRequest, "invalid_request", whyNotJSON(body))
				}
				root := gjson.ParseBytes(body)
				if refused := access.segmentRefusal(r, new(root.Get("writeKey").Str)); refused != nil {
					return refused
				}
				messages, err := segment.Config(cfg).Messages(root, kind)
				if errors.Is(err, segment.ErrTooLarge) {
					return refuseIngest(http.StatusRequestEntityTooLarge, "too_many_events", err.Error())
				} else if err != nil {
					return refuseIngest(http.StatusBadRequest, "invalid_request", err.Error())
				}
				return h.storeMessages(messages, &answer)
			})
		}
		if answer.Success = refused == nil; answer.Success {
			for _, p := range answer.Problems {
				if logLimit.Allow() {
					h.log.WarnContext(r.Context(), "refused a Segment message", "message_id", p.MessageID, "index", p.Index, "cause", p.Message)
				}
			}
			writeJSON(w, http.StatusOK, answer)
			return
		}
		h.refusals.note(refused)
		refused.askToRetry(w)
		writeJSON(w, refused.status, refused.Error)
	}
}

// whyNotJSON says where a body stops being JSON.
func whyNotJSON(body []byte) string {
	syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(body, new(json.RawMessage)))
	if !ok {
		return "the body is not JSON"
	}
	line := 1 + bytes.Count(body[:max(syntax.Offset-1, 0)], []byte("\n"))
	return fmt.Sprintf("the body is not JSON, at byte %d (line %d): %s", syntax.Offset, line, syntax)
}

// segmentRefusal is mayIngest for a client that sends the token as its write key: as
// the Basic user name, or in the body. bodyKey is nil until the body has been read.
func (a *access) segmentRefusal(r *http.Request, bodyKey *string) *ingestRefusal {
	key, _, _ := r.BasicAuth()
	if a.ingest.Load().set && r.Header.Get("Authorization") == "" {
		if bodyKey == nil {
			return nil
		}
		key = *bodyKey
	}
	if key != "" {
		r = r.Clone(r.Context())
		r.Header.Set("Authorization", "Bearer "+key)
	}
	if refused := a.mayIngest(r); refused != nil {
		return refuseIngest(refused.status, refused.code, refused.message)
	}
	return nil
}

// storeMessages keeps the good messages of a batch, because a client drops a whole batch that is refused.
func (h *ingestHandler) storeMessages(messages iter.Seq2[int, *segment.Message], answer *segmentAnswer) *ingestRefusal {
	return h.commit(&answer.Report, func(ctx context.Context) *ingestRefusal {
		for i, m := range messages {
			e, changes, err := m.Event()
			if answer.Withholds, answer.Translated = m.Withholds, changes; err == nil {
				err = h.app.Track(ctx, e)
			}
			switch {
			case err == nil:
				answer.Accepted++
			case errors.Is(err, segment.ErrIgnored):
				answer.Ignored++
			case errors.Is(err, runner.ErrClosed):
				return h.unavailable(ctx, err)
			case errors.Is(err, runner.ErrLimit) && runner.Pending(ctx) > maxIngestItems:
				return refuseIngest(http.StatusRequestEntityTooLarge, "too_large", err.Error())
			default:
				answer.Refused++
				h.refusals.add("in a Segment message, " + err.Error())
				if len(answer.Problems) < maxIngestProblems {
					id := fmt.Sprintf("%.100s", new(event.Visitor).RedactText(m.ID())) // Segment's own limit is 100 characters.
					answer.Problems = append(answer.Problems, segmentProblem{i, id, err.Error()})
				}
			}
		}
		return nil
	})
}

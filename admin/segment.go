package admin

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/tidwall/gjson"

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

// segmentRoutes are the last parts of the protocol's paths.
var segmentRoutes = []string{"batch", "track", "page", "identify", "screen", "group", "alias"}

// segmentAnswer must come with status 200: some clients resend after any other success.
type segmentAnswer struct {
	Success  bool `json:"success"`
	Accepted int  `json:"accepted"`
	Ignored  int  `json:"ignored,omitzero"`
	Refused  int  `json:"refused,omitzero"`
	audit.Report
}

// serveSegment serves one of the protocol's routes. Its errors have no "error" around
// them, because a client retries those that it cannot read.
func (h *ingestHandler) serveSegment(route string, access *access, cfg Segment) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var answer segmentAnswer
		refused := access.segmentRefusal(r, nil)
		if refused == nil {
			refused = h.withBody(w, r, func(body []byte) *ingestRefusal {
				if !json.Valid(body) {
					return refuseIngest(http.StatusBadRequest, "invalid_request", "the body is not JSON")
				}
				root := gjson.ParseBytes(body)
				if refused := access.segmentRefusal(r, new(root.Get("writeKey").Str)); refused != nil {
					return refused
				}
				messages, err := segment.Messages(root, route)
				if errors.Is(err, segment.ErrTooMany) {
					return refuseIngest(http.StatusRequestEntityTooLarge, "too_many_events", err.Error())
				} else if err != nil {
					return refuseIngest(http.StatusBadRequest, "invalid_request", err.Error())
				}
				return h.storeMessages(messages, segment.Config(cfg), &answer)
			})
		}
		if answer.Success = refused == nil; answer.Success {
			writeJSON(w, http.StatusOK, answer)
			return
		}
		h.refusals.note(refused)
		refused.askToRetry(w)
		writeJSON(w, refused.status, refused.Error)
	}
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
func (h *ingestHandler) storeMessages(messages []segment.Message, cfg segment.Config, answer *segmentAnswer) *ingestRefusal {
	return h.commit(&answer.Report, func(ctx context.Context) *ingestRefusal {
		for _, m := range messages {
			e, assumed, err := cfg.Event(m)
			if answer.Withholds = m.Withholds; err == nil {
				err = h.app.Track(ctx, e)
			}
			switch {
			case err == nil:
				answer.Accepted++
				for _, change := range assumed {
					answer.Change(change)
				}
			case errors.Is(err, segment.ErrIgnored):
				answer.Ignored++
			case errors.Is(err, runner.ErrClosed):
				return h.unavailable(ctx, err)
			case errors.Is(err, runner.ErrLimit) && runner.Pending(ctx) > maxIngestItems:
				return refuseIngest(http.StatusRequestEntityTooLarge, "too_large", err.Error())
			default:
				answer.Refused++
				h.refusals.add("in a Segment message, " + err.Error())
			}
		}
		return nil
	})
}

package admin

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/postlude-dev/postlude/internal/operate"
)

// maxFormBytes has room for a reason and for the most ids that one change takes.
const maxFormBytes = 128 << 10

// changeTime bounds a change that reads a whole queue, or all its dead letters.
const changeTime = 10 * time.Minute

// longChange returns the context of such a change. It outlasts the server's own limit for
// an answer, and a client or proxy that gives up, which would leave the change half done.
func longChange(w http.ResponseWriter, r *http.Request) (context.Context, context.CancelFunc) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(changeTime + time.Minute)) // A wrapped writer may not support it.
	return context.WithTimeout(context.WithoutCancel(r.Context()), changeTime)
}

func (h *Handler) changeBreaker(w http.ResponseWriter, r *http.Request) {
	by, ok := h.readChange(w, r)
	if !ok {
		return
	}
	status, err := h.fleet.ChangeBreaker(r.Context(), r.PathValue("name"), r.PathValue("action"), by)
	writeResult(w, status, err)
}

func (h *Handler) changeDead(change func(context.Context, operate.Selection, operate.Author) (operate.Changed, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		by, ok := h.readChange(w, r)
		if !ok {
			return
		}
		selection, err := selectionIn(r)
		if err != nil {
			writeError(w, http.StatusBadRequest, "invalid", err.Error())
			return
		}
		ctx, cancel := longChange(w, r)
		defer cancel()
		changed, err := change(ctx, selection, by)
		if err != nil && changed.Count > 0 {
			err = fmt.Errorf("stopped after %d dead letters: %w", changed.Count, err)
		}
		writeResult(w, changed, err)
	}
}

func selectionIn(r *http.Request) (s operate.Selection, err error) {
	s = operate.Selection{Service: r.PathValue("service"), IDs: r.Form["id"]}
	// Ids that were misspelt, or sent as JSON, must not come to mean all.
	if r.Form.Has("id") == (r.Form.Get("all") == "true") {
		return s, errors.New("give either id, once or more, or all=true, in the query or as a form")
	}
	if r.Form.Has("until") {
		if s.Until, err = time.Parse(time.RFC3339, r.Form.Get("until")); err != nil || s.Until.IsZero() {
			return s, errors.New("until must be a time such as 2026-12-21T12:54:35Z")
		}
	}
	if r.Form.Has("limit") {
		if s.Limit, err = strconv.Atoi(r.Form.Get("limit")); err != nil || s.Limit < 1 {
			return s, errors.New("limit must be a number from 1")
		}
	}
	return s, nil
}

// readChange parses the query and form of a change. If it cannot, it answers.
func (h *Handler) readChange(w http.ResponseWriter, r *http.Request) (by operate.Author, ok bool) {
	r.Body = http.MaxBytesReader(w, r.Body, maxFormBytes)
	if err := r.ParseForm(); err != nil {
		writeError(w, http.StatusBadRequest, "invalid", "read the parameters: "+err.Error())
		return by, false
	}
	return operate.Author{Who: h.access.who(r), Why: r.Form.Get("why")}, true
}

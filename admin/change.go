package admin

import (
	"context"
	"fmt"
	"net/http"

	"github.com/postlude-dev/postlude/internal/operate"
)

// maxFormBytes has room for a reason and for the most ids that one change takes.
const maxFormBytes = 128 << 10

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
		// Ids that were misspelt, or sent as JSON, must not come to mean all.
		if r.Form.Has("id") == (r.Form.Get("all") == "true") {
			writeError(w, http.StatusBadRequest, "invalid", "give either id, once or more, or all=true, in the query or as a form")
			return
		}
		changed, err := change(r.Context(), operate.Selection{Service: r.PathValue("service"), IDs: r.Form["id"]}, by)
		if err != nil && changed.Count > 0 {
			err = fmt.Errorf("stopped after %d dead letters: %w", changed.Count, err)
		}
		writeResult(w, changed, err)
	}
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

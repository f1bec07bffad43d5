package admin

import (
	"cmp"
	"net/http"
	"strconv"
	"strings"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/operate"
)

// serveHealth asks no store. The app outlives their outages, and every worker
// would fail the check at once.
func serveHealth(w http.ResponseWriter, _ *http.Request) {
	writeJSON(w, http.StatusOK, struct {
		Status string `json:"status"`
	}{"ok"})
}

// serveReadiness fails while this machine cannot store events, so that others get
// them. It names no cause, because it needs no token.
func (h *Handler) serveReadiness(w http.ResponseWriter, r *http.Request) {
	if h.fleet.Runner.Ready() != nil {
		writeError(w, http.StatusServiceUnavailable, "unavailable", "the queue cannot be written; the status says why")
		return
	}
	serveHealth(w, r)
}

func (h *Handler) serveFind(w http.ResponseWriter, r *http.Request) {
	found, err := h.fleet.Find(r.Context(), strings.TrimSpace(r.URL.Query().Get("q")))
	writeResult(w, found, err)
}

func (h *Handler) serveStatus(w http.ResponseWriter, r *http.Request) {
	status, err := h.status(r.Context())
	writeResult(w, status, err)
}

func (h *Handler) serveHistory(w http.ResponseWriter, r *http.Request) {
	transitions, err := h.fleet.Breakers.History(r.Context(), 0)
	changes, unread := h.fleet.Changes(r.Context())
	writeJSON(w, http.StatusOK, struct {
		Transitions []breaker.Transition `json:"transitions"`
		Changes     []operate.Change     `json:"changes,omitempty"`
		Stale       bool                 `json:"stale,omitzero"`
	}{append([]breaker.Transition{}, transitions...), changes, err != nil || unread != nil})
}

// serveAccess tells the dashboard which controls to offer.
func (h *Handler) serveAccess(w http.ResponseWriter, r *http.Request) {
	writeJSON(w, http.StatusOK, struct {
		Admin         bool `json:"admin"`
		AdminTokenSet bool `json:"adminTokenSet"`
	}{h.access.mayChange(r) == nil, h.access.admin.Load().set})
}

func (h *Handler) serveDeadLetters(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	limit, _ := strconv.Atoi(cmp.Or(query.Get("limit"), "100")) // What is no number is out of range.
	page, err := h.fleet.DeadLetters(r.Context(), operate.Query{Service: r.PathValue("service"), ID: query.Get("id"), After: query.Get("after"), Limit: limit})
	writeResult(w, page, err)
}

func (h *Handler) serveDeadLetter(w http.ResponseWriter, r *http.Request) {
	letter, err := h.fleet.DeadLetter(r.Context(), r.PathValue("service"), r.PathValue("id"))
	writeResult(w, letter, err)
}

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
func (s *server) serveReadiness(w http.ResponseWriter, r *http.Request) {
	if s.fleet.Runner.Ready() != nil {
		writeError(w, http.StatusServiceUnavailable, "unavailable", "the queue cannot be written; the status says why")
		return
	}
	serveHealth(w, r)
}

func (s *server) serveFind(w http.ResponseWriter, r *http.Request) {
	found, err := s.fleet.Find(r.Context(), strings.TrimSpace(r.URL.Query().Get("q")))
	writeResult(w, found, err)
}

func (s *server) serveStatus(w http.ResponseWriter, r *http.Request) {
	status, err := s.fleet.Status(r.Context())
	writeResult(w, status, err)
}

func (s *server) serveHistory(w http.ResponseWriter, r *http.Request) {
	transitions, err := s.fleet.Breakers.History(r.Context(), 0)
	writeJSON(w, http.StatusOK, struct {
		Transitions []breaker.Transition `json:"transitions"`
		Stale       bool                 `json:"stale,omitzero"`
	}{append([]breaker.Transition{}, transitions...), err != nil})
}

// serveAccess tells the dashboard which controls to offer.
func (s *server) serveAccess(w http.ResponseWriter, r *http.Request) {
	writeJSON(w, http.StatusOK, struct {
		Admin         bool `json:"admin"`
		AdminTokenSet bool `json:"adminTokenSet"`
	}{s.access.mayChange(r) == nil, s.access.admin.set})
}

func (s *server) serveDeadLetters(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	limit, _ := strconv.Atoi(cmp.Or(query.Get("limit"), "100")) // What is no number is out of range.
	page, err := s.fleet.DeadLetters(r.Context(), operate.Query{Service: r.PathValue("service"), After: query.Get("after"), Limit: limit})
	writeResult(w, page, err)
}

func (s *server) serveDeadLetter(w http.ResponseWriter, r *http.Request) {
	letter, err := s.fleet.DeadLetter(r.Context(), r.PathValue("service"), r.PathValue("id"))
	writeResult(w, letter, err)
}

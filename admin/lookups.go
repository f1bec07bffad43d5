package admin

import (
	"context"
	"errors"
	"io"
	"net/http"

	"github.com/postlude-dev/postlude/breaker"
	"github.com/postlude-dev/postlude/internal/lookups"
)

func (h *ingestHandler) serveLookup(w http.ResponseWriter, r *http.Request) {
	var answer struct {
		lookups.Answer
		Error string `json:"error"`
	}
	vendor := r.PathValue("vendor")
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, smallBody))
	if err == nil {
		answer.Answer, err = h.lookups.Ask(r.Context(), vendor, r.PathValue("operation"), body)
	}
	switch {
	case errors.Is(err, lookups.ErrNotFound):
		h.refusals.answer(w, http.StatusNotFound, "not_found", err.Error())
		return
	case err != nil:
		h.refusals.answer(w, http.StatusBadRequest, "invalid", "in a lookup, "+err.Error())
		return
	case errors.Is(answer.Err, breaker.ErrOpen):
		answer.Error = codeCircuitOpen
	case errors.Is(answer.Err, context.DeadlineExceeded):
		answer.Error = "timeout"
	case answer.Err != nil:
		answer.Error = "failed"
		h.lookupWarnings.Do(func() { h.log.WarnContext(r.Context(), "a lookup failed", "service", vendor, "error", answer.Err) })
	}
	writeJSON(w, http.StatusOK, answer)
}

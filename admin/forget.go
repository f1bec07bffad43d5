package admin

import (
	"net/http"
	"slices"

	"github.com/postlude-dev/postlude/runner"
)

var forgetFields = []string{"email", "phone", "user_id", "visitor_id", "why"}

func (h *Handler) serveForget(w http.ResponseWriter, r *http.Request) {
	by, ok := h.readChange(w, r)
	if !ok {
		return
	}
	// Proxies log a query, and a misspelt field would leave some of the shopper's tasks.
	form, valid := r.PostForm, r.URL.RawQuery == "" && len(r.PostForm) > 0
	for name := range form {
		valid = valid && slices.Contains(forgetFields, name)
	}
	if !valid {
		writeError(w, http.StatusBadRequest, "invalid", "post a form with only email, phone, user_id, visitor_id and why, and no query")
		return
	}
	ctx, cancel := longChange(w, r)
	defer cancel()
	done, err := h.fleet.Forget(ctx, runner.Shopper{Emails: form["email"], Phones: form["phone"], UserIDs: form["user_id"], VisitorIDs: form["visitor_id"]}, by)
	writeResult(w, done, err)
}

package httpguard

import (
	"errors"
	"io"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/postlude-dev/postlude/breaker"
)

// The body leaves out the breaker's name, which may be an internal host's.
const openBody = `{"error":{"code":"CIRCUIT-OPEN","message":"A service that this request needs is unavailable. Try again later."}}` + "\n"

// forcedRetry is suggested while a breaker is forced open, which has no known end.
const forcedRetry = time.Minute

// WriteOpen answers with 503, Retry-After and a JSON error whose code is
// CIRCUIT-OPEN, if err holds a [*breaker.OpenError]. It reports whether it did.
func WriteOpen(w http.ResponseWriter, err error) bool {
	open, ok := errors.AsType[*breaker.OpenError](err)
	if !ok {
		return false
	}
	wait := forcedRetry
	if !open.RetryAt.IsZero() {
		wait = max(time.Until(open.RetryAt), time.Second)
	}
	w.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(wait.Seconds()))))
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(http.StatusServiceUnavailable)
	_, _ = io.WriteString(w, openBody) // the client may have gone
	return true
}

package wire

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/runner"
)

// maxRetryAfter keeps an absurd Retry-After from overflowing. The breaker's
// maximum cooldown is the limit that matters.
const maxRetryAfter = 24 * time.Hour

// Response is a vendor's answer, read to its end.
type Response struct {
	Status int
	Header http.Header
	// Body may be cut short or empty unless the status is 2xx.
	Body []byte

	client  *Client
	request Request
}

// OK reports whether the status is 2xx.
func (r *Response) OK() bool { return r.Status/100 == 2 }

// Err returns the runner's answer for the status alone, with the vendor's
// message, which may be empty, scrubbed:
//
//   - 2xx: nil
//   - 429, and 503 with Retry-After: throttled
//   - 502, 504: unsure, since the gateway may have passed the request on
//   - other 5xx, 408, 425: failed
//   - 401, 403, 3xx, 404 and others that blame the set-up: failed, so that
//     tasks wait until it is mended
//   - other 4xx: rejected
func (r *Response) Err(message string) error {
	if r.OK() {
		return nil
	}
	switch r.Status {
	case http.StatusTooManyRequests:
		return runner.Throttled(r.Describe("throttled", message), r.RetryAfter())
	case http.StatusServiceUnavailable:
		if wait := r.RetryAfter(); wait > 0 {
			return runner.Throttled(r.Describe("unavailable", message), wait)
		}
	case http.StatusBadGateway, http.StatusGatewayTimeout:
		return runner.Unsure(r.Describe("the gateway got no answer", message))
	case http.StatusUnauthorized, http.StatusForbidden, http.StatusProxyAuthRequired:
		return runner.Failed(r.Describe("credentials refused", message))
	case http.StatusPaymentRequired:
		return runner.Failed(r.Describe("account suspended", message))
	case http.StatusNotFound, http.StatusMethodNotAllowed, http.StatusGone,
		http.StatusMisdirectedRequest, http.StatusUpgradeRequired:
		return runner.Failed(r.Describe("no such endpoint; check the URL", message))
	case http.StatusRequestTimeout, http.StatusTooEarly:
		return runner.Failed(r.Describe("not received in time", message))
	}
	switch r.Status / 100 {
	case 3:
		return runner.Failed(r.Describe("redirect not followed; set the URL to the final address", message))
	case 4:
		return runner.Rejected(r.Describe("rejected", message))
	default:
		return runner.Failed(r.Describe("server error", message))
	}
}

// Describe returns the plain error "HTTP status: what: message", for a client
// that classifies an answer itself. what is our own text. message is the
// vendor's and may be empty; secrets, addresses and whatever it echoes of the
// request are removed from it.
func (r *Response) Describe(what, message string) error {
	text := fmt.Sprintf("HTTP %d: %s", r.Status, what)
	if message = r.client.scrub(r.request, message); message != "" {
		text += ": " + message
	}
	return errors.New(text)
}

// Decode reads the body of a successful answer as JSON. If that fails the
// error is [runner.Unsure]: something took the request, but maybe not the vendor.
func Decode[T any](r *Response) (T, error) {
	var v T
	if err := json.Unmarshal(r.Body, &v); err != nil {
		var zero T
		return zero, runner.Unsure(r.Describe("the answer is not the JSON expected", ""))
	}
	return v, nil
}

// RetryAfter returns the wait that the Retry-After header asks for, or zero.
// A date is measured from the answer's Date, so that clocks need not agree.
func (r *Response) RetryAfter() time.Duration {
	value := strings.TrimSpace(r.Header.Get("Retry-After"))
	if seconds, err := strconv.ParseFloat(value, 64); err == nil && seconds > 0 {
		return time.Duration(min(seconds, maxRetryAfter.Seconds()) * float64(time.Second))
	}
	until, err := http.ParseTime(value)
	if err != nil {
		return 0
	}
	now, err := http.ParseTime(r.Header.Get("Date"))
	if err != nil {
		now = time.Now()
	}
	return min(max(until.Sub(now), 0), maxRetryAfter)
}

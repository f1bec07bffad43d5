package destination

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/postlude-dev/postlude/internal/httpstatus"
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

	client  *HTTPClient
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
//   - 401, 403: unauthorized
//   - 3xx, 404 and others that blame the set-up: failed, so that
//     tasks wait until it is fixed
//   - other 4xx: rejected
func (r *Response) Err(message string) error {
	if r.OK() {
		return nil
	}
	meaning, what := httpstatus.Judge(r.Status, r.RetryAfter())
	switch err := r.Describe(what, message); meaning {
	case httpstatus.Rejected:
		return runner.Rejected(err)
	case httpstatus.Throttled:
		return runner.Throttled(err, r.RetryAfter())
	case httpstatus.Unsure:
		return runner.Unsure(err)
	case httpstatus.Unauthorized:
		return runner.Unauthorized(err)
	default:
		return runner.Failed(err)
	}
}

// ForeignErr is [Response.Err] for a refusal that is not in the vendor's own
// format, or has a code that the client does not know. A proxy, a firewall or a
// broken deployment answers that way, so a 4xx is failed and the tasks wait. Only
// 413 is still rejected, so that the batch is split.
func (r *Response) ForeignErr(message string) error {
	if meaning, _ := httpstatus.Judge(r.Status, 0); meaning == httpstatus.Rejected && r.Status != http.StatusRequestEntityTooLarge {
		return runner.Failed(r.Describe("the answer is not a known refusal of the vendor's", message))
	}
	return r.Err(message)
}

// WebPageErr checks a successful answer whose form is not documented. It returns
// [runner.Unsure] for a web page, which comes from a proxy or a maintenance site
// rather than an API, and nil for anything else.
func (r *Response) WebPageErr() error {
	if strings.HasPrefix(r.Header.Get("Content-Type"), "text/html") && bytes.HasPrefix(bytes.TrimSpace(r.Body), []byte("<")) {
		return runner.Unsure(r.Describe("the answer is a web page", ""))
	}
	return nil
}

// Describe returns the plain error "HTTP status: what: message", for a client
// that classifies an answer itself. what is our own text. message is the
// vendor's and may be empty; secrets, addresses and whatever it echoes of the
// request are removed from it.
func (r *Response) Describe(what, message string) error {
	text := fmt.Sprintf("HTTP %d: %s", r.Status, what)
	if message = cmp.Or(r.client, &HTTPClient{}).scrub(r.request, message); message != "" {
		text += ": " + message
	}
	return &httpstatus.Error{Err: errors.New(text), Code: r.Status}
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

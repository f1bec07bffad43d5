package httpstatus

import (
	"cmp"
	"errors"
	"net/http"
	"time"
)

// Meaning is what a status says about the tasks of a call. Package runner documents
// each at the function of its name.
type Meaning int

// The meanings of a status that is not 2xx.
const (
	Failed Meaning = iota
	Unsure
	Throttled
	Rejected
	Unauthorized
)

// Judge returns the meaning of a status that is not 2xx, and a few words for the operator.
func Judge(code int, retryAfter time.Duration) (_ Meaning, what string) {
	switch {
	case code == http.StatusTooManyRequests, code == http.StatusServiceUnavailable && retryAfter > 0:
		return Throttled, "throttled"
	case code == http.StatusUnauthorized, code == http.StatusForbidden:
		return Unauthorized, "credentials refused"
	case code == http.StatusBadGateway, code == http.StatusGatewayTimeout:
		return Unsure, "the gateway got no answer"
	case code/100 == 3:
		return Failed, "redirect not followed; set the URL to the final address"
	case code/100 == 4 && blameless[code] == "":
		return Rejected, "rejected"
	}
	return Failed, cmp.Or(blameless[code], "server error")
}

// blameless describes the other 4xx statuses that say nothing against a payload.
var blameless = map[int]string{
	http.StatusProxyAuthRequired:  "credentials refused by the proxy",
	http.StatusPaymentRequired:    "account suspended",
	http.StatusNotFound:           wrongURL,
	http.StatusMethodNotAllowed:   wrongURL,
	http.StatusGone:               wrongURL,
	http.StatusMisdirectedRequest: wrongURL,
	http.StatusUpgradeRequired:    wrongURL,
	http.StatusRequestTimeout:     "not received in time",
	http.StatusTooEarly:           "received too early",
}

const wrongURL = "no such endpoint; check the URL"

// Refuses reports whether a status is a 4xx that one task's path or body can cause.
func Refuses(code int) bool {
	switch code {
	case http.StatusUnauthorized, http.StatusForbidden, http.StatusProxyAuthRequired, http.StatusRequestTimeout, http.StatusTooManyRequests:
		return false
	}
	return code/100 == 4
}

// Error tells the runner the status behind a service's answer.
type Error struct {
	Err  error
	Code int
	// Configurable says that no vendor's client has judged the status, so the breaker's FailureStatusCodes apply.
	Configurable bool
	// AnyAPI says that each task chooses its own path, so that even a 404 may be one task's fault.
	AnyAPI bool
}

func (e *Error) Error() string { return e.Err.Error() }
func (e *Error) Unwrap() error { return e.Err }

// Of returns the outermost Error in err's chain, or the zero Error.
func Of(err error) Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return *e
	}
	return Error{}
}

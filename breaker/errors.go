package breaker

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"
)

// ErrOpen matches, under [errors.Is], the error of a refused call.
var ErrOpen = errors.New("breaker: open")

// OpenError is the error of a refused call. Refusals share one value, which
// must not be modified.
type OpenError struct {
	// Name is the breaker's name.
	Name string
	// OpenedAt is when the breaker last opened, on the store's clock.
	OpenedAt time.Time
	// RetryAt is when the cooldown or another caller's probe lease ends, on
	// this process's clock. It is zero while the breaker is forced open.
	RetryAt time.Time
	// Cooldown is the full length of this opening.
	Cooldown time.Duration
}

// Error names the breaker.
func (e *OpenError) Error() string { return fmt.Sprintf("breaker: %q is open", e.Name) }

// Unwrap returns [ErrOpen].
func (e *OpenError) Unwrap() error { return ErrOpen }

// PanicError is what [Breaker.Do] returns when its function panics. It counts
// as a failure.
type PanicError struct {
	// Value is what was passed to panic.
	Value any
	// Stack is the stack of the goroutine at the panic.
	Stack []byte
}

// Error gives the panic's value and stack.
func (e *PanicError) Error() string { return fmt.Sprintf("breaker: panic: %v\n%s", e.Value, e.Stack) }

// StatusError reports an HTTP answer to a breaker. It counts as a failure if
// Code is among [Settings.FailureStatusCodes], and otherwise as a success: the
// service is up, and one caller's bad request must not shut out the rest.
type StatusError struct {
	// Code is the HTTP status.
	Code int
	// RetryAfter, if positive, makes a failure act as a [Pause] of that length.
	RetryAfter time.Duration
}

// Error gives the status and its text.
func (e *StatusError) Error() string {
	return strings.TrimSpace(fmt.Sprintf("HTTP %d %s", e.Code, http.StatusText(e.Code)))
}

package safecall

import (
	"context"
	"net/http"
	"runtime/debug"

	"github.com/postlude-dev/postlude/breaker"
)

// Recover runs fn in the caller's goroutine, and returns a panic as a
// [*breaker.PanicError] that counts as a failure. [http.ErrAbortHandler] passes through.
func Recover(ctx context.Context, fn func(context.Context) error) (err error) {
	defer func() {
		switch p := recover(); p {
		case nil:
		case http.ErrAbortHandler:
			panic(p)
		default:
			err = &breaker.PanicError{Value: p, Stack: debug.Stack()}
		}
	}()
	return fn(ctx)
}

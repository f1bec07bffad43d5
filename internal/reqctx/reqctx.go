// Package reqctx finds the HTTP request that a context belongs to.
package reqctx

import (
	"context"
	"net/http"
)

// Key is the context key under which the runner's middleware offers its request.
type Key struct{}

// From returns the request behind the runner's middleware, or nil.
func From(ctx context.Context) *http.Request {
	r, _ := ctx.Value(Key{}).(*http.Request)
	return r
}

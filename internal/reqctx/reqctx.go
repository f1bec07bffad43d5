// Package reqctx gives the rest of the module what a runner's scope keeps from users.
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

type traceKey struct{}

// WithTraceParent returns a context whose tasks are linked to a W3C traceparent.
func WithTraceParent(ctx context.Context, parent string) context.Context {
	return context.WithValue(ctx, traceKey{}, parent)
}

// TraceParent returns what [WithTraceParent] was given, or "".
func TraceParent(ctx context.Context) string {
	parent, _ := ctx.Value(traceKey{}).(string)
	return parent
}

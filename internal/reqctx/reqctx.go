// Package reqctx gives the rest of the module what a runner's scope keeps from users.
package reqctx

import (
	"context"
	"errors"
	"net/http"
)

// Key is the context key under which the runner's middleware offers its request.
type Key struct{}

// From returns the request behind the runner's middleware, or nil.
func From(ctx context.Context) *http.Request {
	r, _ := ctx.Value(Key{}).(*http.Request)
	return r
}

// CommitKey is the context key under which a scope offers its [Commit].
type CommitKey struct{}

// Commit puts the pending typed tasks of the scope in ctx in the queue now, and
// starts its function tasks. Callers that commit at the same time share a write.
// Nil means that the tasks survive a crash; unlike durable ones, they remain
// subject to ON_OPEN. It waits and fails as a durable task does; the tasks that
// could not be stored are then dropped.
func Commit(ctx context.Context) error {
	if commit, ok := ctx.Value(CommitKey{}).(func() error); ok {
		return commit()
	}
	return errors.New("the context has no scope")
}

// Group makes the durable tasks that are deferred with its context share one write.
// It is not safe for concurrent use.
type Group struct {
	context.Context //nolint:containedctx // It is a context.
	// Tasks is set by the runner when the first such task is deferred.
	Tasks interface{ Commit() error }
}

type groupKey struct{}

// Value implements [context.Context].
func (g *Group) Value(key any) any {
	if key == (groupKey{}) {
		return g
	}
	return g.Context.Value(key)
}

// GroupIn returns the group of ctx, or nil.
func GroupIn(ctx context.Context) *Group {
	g, _ := ctx.Value(groupKey{}).(*Group)
	return g
}

// Commit stores the group's tasks, and waits for the result.
func (g *Group) Commit() error {
	if g.Tasks == nil {
		return nil
	}
	return g.Tasks.Commit()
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

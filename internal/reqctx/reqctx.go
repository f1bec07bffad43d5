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

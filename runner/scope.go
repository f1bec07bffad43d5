package runner

import (
	"context"
	"net/http"

	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner/internal/pipeline"
)

// scope collects the tasks of one request. It is its own context, which saves
// every request an allocation.
type scope struct {
	context.Context
	request *http.Request // nil outside HTTP
	tasks   pipeline.Scope
}

type scopeKey struct{}

func (s *scope) Value(key any) any {
	switch key.(type) {
	case scopeKey:
		return s
	case reqctx.Key:
		if s.request != nil {
			return s.request
		}
	}
	return s.Context.Value(key)
}

// scopeOf returns the innermost scope of ctx, or nil.
func scopeOf(ctx context.Context) *scope {
	s, _ := ctx.Value(scopeKey{}).(*scope)
	return s
}

// scopeIn returns the innermost scope of ctx that is this runner's, or nil.
func (r *Runner) scopeIn(ctx context.Context) *pipeline.Scope {
	for s := scopeOf(ctx); s != nil; s = scopeOf(s.Context) {
		if s.tasks.Process == r.process {
			return &s.tasks
		}
	}
	return nil
}

// Middleware gives each request a scope. Its tasks start when next has returned,
// whatever the status and after a panic too. The ResponseWriter is not wrapped.
func (r *Runner) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		s := &scope{Context: req.Context(), request: req, tasks: pipeline.Scope{Process: r.process}}
		inner := req.WithContext(s)
		defer func() {
			// Without this the copy would hide the matched route from outer
			// middleware, and an upload's temporary files from the server that
			// removes them.
			if inner.Pattern != req.Pattern {
				req.Pattern = inner.Pattern
			}
			if inner.MultipartForm != req.MultipartForm {
				req.MultipartForm = inner.MultipartForm
			}
			s.tasks.End()
		}()
		next.ServeHTTP(w, inner)
	})
}

// Begin opens a scope outside HTTP. Tasks deferred with the returned context
// start when end is called, and share one budget from then.
func (r *Runner) Begin(ctx context.Context) (_ context.Context, end func()) {
	s := &scope{Context: ctx, tasks: pipeline.Scope{Process: r.process}}
	return s, s.tasks.End
}

// Pending returns the number of tasks that wait for the scope in ctx to end.
func Pending(ctx context.Context) int {
	if s := scopeOf(ctx); s != nil {
		return s.tasks.Len()
	}
	return 0
}

// Discard drops the pending tasks of the scope in ctx, for example after a
// rollback. [Durable] tasks are already queued and stay. Later tasks are taken as usual.
func Discard(ctx context.Context) {
	if s := scopeOf(ctx); s != nil {
		s.tasks.Discard()
	}
}

package runner

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/postlude-dev/postlude/internal/reqctx"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

// The limits of one scope.
const (
	scopeTasks = 100_000
	scopeBytes = 128 << 20
)

// scope collects the tasks of one request. It is its own context, which saves
// every request an allocation.
type scope struct {
	context.Context
	runner  *Runner
	request *http.Request // nil outside HTTP

	mu    sync.Mutex
	tasks []*task
	bytes int
	ended bool
}

type scopeKey struct{}

func (s *scope) Value(key any) any {
	switch key.(type) {
	case scopeKey:
		return s
	case reqctx.CommitKey:
		return s.commit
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
func (r *Runner) scopeIn(ctx context.Context) *scope {
	s := scopeOf(ctx)
	for s != nil && s.runner != r {
		s = scopeOf(s.Context)
	}
	return s
}

// Middleware gives each request a scope. Its tasks start when next has returned,
// whatever the status and after a panic too. The ResponseWriter is not wrapped.
func (r *Runner) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		s := &scope{Context: req.Context(), runner: r, request: req}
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
			s.end()
		}()
		next.ServeHTTP(w, inner)
	})
}

// Begin opens a scope outside HTTP. Tasks deferred with the returned context
// start when end is called, and share one budget from then.
func (r *Runner) Begin(ctx context.Context) (_ context.Context, end func()) {
	s := &scope{Context: ctx, runner: r}
	return s, s.end
}

// Pending returns the number of tasks that wait for the scope in ctx to end.
func Pending(ctx context.Context) int {
	s := scopeOf(ctx)
	if s == nil {
		return 0
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.tasks)
}

// Discard drops the pending tasks of the scope in ctx, for example after a
// rollback. [Durable] tasks are already queued and stay. Later tasks are taken as usual.
func Discard(ctx context.Context) {
	if s := scopeOf(ctx); s != nil {
		s.runner.stages.Ledger.Finish(s.take(), model.Dropped, model.ReasonDiscarded)
	}
}

// commit is [reqctx.Commit].
func (s *scope) commit() error {
	functions, typed := model.Partition(s.take(), func(t *task) bool { return t.Func != nil })
	s.runner.release(functions)
	return s.runner.stages.Commit(typed)
}

// add keeps a task for the end of the scope. It reports false if the scope has ended.
func (s *scope) add(t *task) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	gate := s.runner.gate
	switch {
	case s.ended:
		return false, nil
	case len(s.tasks) >= scopeTasks || s.bytes+t.MemSize() > scopeBytes:
		return false, fmt.Errorf("%w: a scope holds at most %d tasks and %d MiB", ErrLimit, scopeTasks, scopeBytes>>20)
	case gate.closed.Load(), len(s.tasks) == 0 && !gate.admitScope(s):
		return false, ErrClosed
	}
	s.tasks = append(s.tasks, t)
	s.bytes += t.MemSize()
	return true, nil
}

// keepOrder delays a durable task if an earlier one with its order key waits in the
// scope, so that the earlier one has time to reach the queue.
func (s *scope) keepOrder(durable *task) {
	key := durable.OrderKey()
	s.mu.Lock()
	defer s.mu.Unlock()
	if key != "" && slices.ContainsFunc(s.tasks, func(t *task) bool { return t.Service == durable.Service && t.OrderKey() == key }) {
		durable.Postpone(time.Now().Add(durable.Service.Timeout))
	}
}

// take empties the scope. The caller must release, commit or finish each task.
func (s *scope) take() []*task {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.takeLocked()
}

func (s *scope) takeLocked() []*task {
	tasks := s.tasks
	s.tasks, s.bytes = nil, 0
	if len(tasks) > 0 {
		s.runner.gate.scopeEmptied(s, tasks)
	}
	return tasks
}

func (s *scope) end() {
	s.mu.Lock()
	s.ended = true
	tasks := s.takeLocked()
	s.mu.Unlock()
	s.runner.release(tasks)
}

package vendortest

import (
	"context"
	"encoding/json"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/runner"
	"github.com/postlude-dev/postlude/runner/filequeue"
)

// Backlog is a queue file that several runners use in turn, as the web processes
// and the worker of a shop do.
type Backlog struct {
	tb      testing.TB
	service string
	path    string
}

// NewBacklog returns an empty backlog of one service.
func NewBacklog(tb testing.TB, service string) *Backlog {
	tb.Helper()
	return &Backlog{tb, service, filepath.Join(tb.TempDir(), "queue.db")}
}

// Web calls fn with a runner in queue mode, and then stops that.
func (b *Backlog) Web(fn func(*runner.Runner)) {
	b.tb.Helper()
	b.run(runner.ModeQueue, fn)
}

// Work calls register with a runner that sends, and returns the status once
// every task is delivered, dead or dropped.
func (b *Backlog) Work(register func(*runner.Runner)) (status runner.ServiceStatus) {
	b.tb.Helper()
	b.run(runner.ModeInline, func(r *runner.Runner) {
		register(r)
		status = (&Rig{Runner: r, tb: b.tb, service: b.service}).WaitSettled()
	})
	return status
}

// WaitSettled waits until every task is delivered, dead or dropped, and returns
// the status.
func (r *Rig) WaitSettled() runner.ServiceStatus {
	r.tb.Helper()
	require.Eventually(r.tb, func() bool {
		tasks := r.Status().Tasks
		return tasks.Delivered+tasks.Dead+tasks.Dropped == tasks.Accepted
	}, Patience, 10*time.Millisecond)
	return r.Status()
}

// Pin tests a client's stored format. It checks that the tasks which report
// defers are the JSON array in the file fixture, in any order, and then puts the
// file's own in the backlog, for [Backlog.Work] to send.
func (b *Backlog) Pin(fixture string, report func(*runner.Runner)) {
	b.tb.Helper()
	data, err := os.ReadFile(fixture)
	require.NoError(b.tb, err)
	var pinned []json.RawMessage
	require.NoError(b.tb, json.Unmarshal(data, &pinned))

	var mu sync.Mutex
	var got []json.RawMessage
	service := runner.Service[json.RawMessage]{Name: b.service, Send: func(_ context.Context, batch []json.RawMessage) error {
		mu.Lock()
		defer mu.Unlock()
		got = append(got, batch...)
		return nil
	}}
	scratch := NewBacklog(b.tb, b.service)
	scratch.Web(report)
	scratch.Work(func(r *runner.Runner) {
		_, err := runner.Register(r, service)
		require.NoError(b.tb, err)
	})
	assert.ElementsMatch(b.tb, b.compact(pinned), b.compact(got))

	b.Web(func(r *runner.Runner) {
		lane, err := runner.Register(r, service)
		require.NoError(b.tb, err)
		for _, task := range pinned {
			require.NoError(b.tb, lane.Defer(b.tb.Context(), task, runner.Alone()))
		}
	})
}

func (b *Backlog) compact(tasks []json.RawMessage) []string {
	var texts []string
	for _, task := range tasks {
		text, err := json.Marshal(task)
		require.NoError(b.tb, err)
		texts = append(texts, string(text))
	}
	return texts
}

func (b *Backlog) run(mode runner.Mode, fn func(*runner.Runner)) {
	b.tb.Helper()
	quiet := slog.New(slog.DiscardHandler)
	queue, err := filequeue.Open(b.tb.Context(), b.path, filequeue.Config{Logger: quiet})
	require.NoError(b.tb, err)
	defer func() { assert.NoError(b.tb, queue.Close()) }()
	r, err := runner.New(runner.Config{
		Mode: mode, Queue: queue, Budget: 2 * Patience, Logger: quiet,
		Settings: func(string) (runner.Settings, error) { return runner.Settings{Timeout: Patience}, nil },
	})
	require.NoError(b.tb, err)
	defer func() {
		ctx, cancel := context.WithTimeout(context.Background(), Patience)
		defer cancel()
		assert.NoError(b.tb, r.Shutdown(ctx))
	}()
	fn(r)
}

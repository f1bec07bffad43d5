package runner

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
)

// hold is a bundle whose tasks are in this process. The bundle is acknowledged
// only when each of them is settled or stored anew; that order is what makes
// delivery at least once.
type hold struct {
	lane    *lane
	size    int64
	durable bool // so whatever replaces it must be durable too

	left    atomic.Int64
	unsaved atomic.Bool // a task left without being settled or stored
	done    chan struct{}
	ending  bool // its tasks may not come back to the lane; guarded by the lane's mutex
}

func (h *hold) leave() {
	h.lane.goneFromHolds.Add(1)
	if h.left.Add(-1) == 0 {
		close(h.done)
	}
}

// forsake lets a task go and keeps the bundle in the queue.
func (h *hold) forsake() {
	h.unsaved.Store(true)
	h.leave()
}

func (h *hold) partlySent() bool { return h.left.Load() < h.size }

var errUnfinished = errors.New("the bundle was not finished")

const usualTaskBytes = 1 << 10

// callTasks is the most tasks that the lane's calls carry at once.
func (l *lane) callTasks() int { return min(l.Concurrency, 1024) * l.BatchSize }

// window is how much of the queue a lane holds: enough to fill every sender's
// batch, whether bundles are large or tiny.
func (l *lane) window() backend.Window {
	tasks := l.callTasks()
	return backend.Window{
		Bundles: min(max(2*tasks, 16), 512),
		Bytes:   min(max(tasks*usualTaskBytes, 512<<10), 4<<20),
	}
}

// hold puts a bundle's tasks in the lane and waits until all have left it.
func (l *lane) hold(ctx context.Context, b *backend.Bundle, durable bool) error {
	stored, err := bundle.Decode(b.Data)
	if err != nil {
		return l.setAside(ctx, b, durable, err)
	}
	h := &hold{lane: l, size: int64(len(stored)), durable: durable, done: make(chan struct{})}
	h.left.Store(h.size)
	tasks := make([]task, len(stored))
	l.mu.Lock()
	for i, s := range stored {
		tasks[i] = task{Task: s, lane: l, hold: h, until: time.UnixMilli(s.Since).Add(l.MaxAge)}
		l.backlog.push(&tasks[i])
		l.sweepBy(tasks[i].until)
	}
	l.untidy = true
	l.mu.Unlock()
	backend.Signal(l.wake)

	if !wait(ctx, h.done) {
		l.withdraw(h, errors.Is(context.Cause(ctx), backend.ErrTakenBack))
		<-h.done
	}
	l.goneFromHolds.Add(-h.size)
	if h.unsaved.Load() {
		return errUnfinished
	}
	return nil
}

// withdraw takes a bundle's waiting tasks out of the lane. They are queued anew,
// unless the bundle itself will do.
func (l *lane) withdraw(h *hold, takenBack bool) {
	l.mu.Lock()
	h.ending = true
	rest := l.backlog.remove(func(t *task) bool { return t.hold == h })
	l.mu.Unlock()
	if !takenBack && int64(len(rest)) < h.size {
		l.runner.outbox.add(rest)
		return
	}
	for range rest {
		h.forsake()
	}
}

// setAside keeps a queue entry that this release cannot read. A newer one stays
// queued for a newer process; a damaged one becomes a dead letter that never expires.
func (l *lane) setAside(ctx context.Context, b *backend.Bundle, durable bool, why error) error {
	if errors.Is(why, bundle.ErrNewer) {
		l.account.add(counter{countNoted, "newer_format"}, 1)
		l.account.fail(fmt.Errorf("%w, and waits for a newer worker", why), 0)
		return backend.ErrLater
	}
	letter := newLetter(b.Data, &cause{reasonUndecodable, why.Error()}, forever)
	if err := l.runner.bury(context.WithoutCancel(ctx), l.name, []backend.Letter{letter}, durable); err != nil {
		return backend.ErrLater
	}
	l.account.add(counter{string(FateDead), reasonUndecodable}, 1)
	return nil
}

package runner

import (
	"context"
	"fmt"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/backend"
	"github.com/postlude-dev/postlude/runner/internal/bundle"
)

const minBundleBytes, maxBundleBytes = 64 << 10, 256 << 10

// bundleBytes is the size at which a bundle is full. Each costs the queue its round
// trips, but a crash repeats what was sent of one. So it grows only with what a
// crash repeats anyway: the calls under way.
func (l *lane) bundleBytes() int {
	return min(max(l.callTasks()*usualTaskBytes/4, minBundleBytes), maxBundleBytes)
}

// lot is what tasks must have in common to be written together.
type lot struct {
	lane    *lane
	due     time.Time
	dead    bool
	held    bool
	durable bool // memory will not do
}

func lotOf(t *task) lot {
	return lot{
		lane: t.lane, due: t.due, dead: t.cause != nil, held: t.hold != nil,
		durable: t.ticket != nil || t.hold != nil && t.hold.durable,
	}
}

// write stores tasks as bundles and dead letters. It returns those to try again.
func (o *outbox) write(ctx context.Context, tasks []*task) (unwritten []*task) {
	var order []lot
	lots := map[lot][]*task{}
	for _, t := range tasks {
		k := lotOf(t)
		if lots[k] == nil {
			order = append(order, k)
		}
		lots[k] = append(lots[k], t)
	}

	bundles := map[bool][]*backend.Bundle{} // by whether they must be durable
	contents := map[*backend.Bundle][]*task{}
	for _, k := range order {
		// Other processes must know that a task is outdated before they can get it.
		k.lane.marks.publish(ctx)
		if k.dead {
			unwritten = append(unwritten, o.writeLetters(ctx, k, lots[k])...)
			continue
		}
		for rest := lots[k]; len(rest) > 0; {
			b := k.bundle(rest)
			bundles[k.durable] = append(bundles[k.durable], b)
			contents[b], rest = rest[:b.Tasks], rest[b.Tasks:]
		}
	}

	for _, durable := range []bool{true, false} {
		refused, err := o.runner.store.Put(ctx, bundles[durable], durable)
		for _, b := range refused {
			unwritten = append(unwritten, o.refused(contents[b], err)...)
			delete(contents, b)
		}
		for _, b := range bundles[durable] {
			o.queued(contents[b])
		}
	}
	return unwritten
}

// bundle packs as many of the first tasks as make one bundle.
func (k lot) bundle(tasks []*task) *backend.Bundle {
	var stored []*bundle.Task
	size, full, oldest := 0, k.lane.bundleBytes(), tasks[0].Since
	for _, t := range tasks {
		if size >= full {
			break
		}
		stored = append(stored, &t.Task)
		size += t.Size()
		oldest = min(oldest, t.Since)
	}
	return &backend.Bundle{
		Service: k.lane.name, Data: bundle.Encode(stored), Tasks: len(stored),
		Oldest: time.UnixMilli(oldest), Due: k.due, Replaces: k.held,
	}
}

func (o *outbox) queued(tasks []*task) {
	for _, t := range tasks {
		t.leave()
		if t.ticket != nil {
			t.ticket.punch(nil)
		}
	}
}

// refused tells the callers that wait for tasks that nothing took them, and
// returns the other tasks.
func (o *outbox) refused(tasks []*task, why error) []*task {
	awaited, others := partition(tasks, func(t *task) bool { return t.ticket != nil })
	o.runner.finish(awaited, FateDropped, reasonNotStored)
	err := fmt.Errorf("%w: %w", ErrUnavailable, why)
	for _, t := range awaited {
		t.ticket.punch(err)
	}
	return others
}

func (o *outbox) writeLetters(ctx context.Context, k lot, tasks []*task) (unwritten []*task) {
	letters := make([]backend.Letter, len(tasks))
	for i, t := range tasks {
		letters[i] = newLetter(bundle.Encode([]*bundle.Task{&t.Task}), t.cause, deadRetention)
	}
	if o.runner.bury(ctx, k.lane.name, letters, k.durable) != nil {
		return tasks
	}
	for i, t := range tasks {
		o.runner.finish(tasks[i:i+1], FateDead, t.cause.reason)
	}
	return nil
}

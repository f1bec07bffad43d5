package model

import (
	"context"
	"time"
)

// Sink takes the tasks of one service that a stage is done with. No method calls
// back into a stage, so a stage may hold its lock.
type Sink interface {
	// Store has tasks written: as dead letters if they have a Cause, else to the queue. It never blocks.
	Store(tasks []*Task)
	// End counts tasks that have ended, frees their keys and releases them. It never blocks.
	End(tasks []*Task, fate Fate, reason string)

	// Sift ends those of the writer's tasks whose shopper was forgotten, and returns the rest. It may run user code.
	Sift(tasks []*Task) []*Task
	// Writing gets tasks from the writer before it stores them, and may ask the store.
	Writing(ctx context.Context, tasks []*Task)
	// Written releases tasks that are now in the queue, by a write that began at the given time.
	Written(ctx context.Context, tasks []*Task, began time.Time)
}

// End ends tasks of any services.
func End(tasks []*Task, fate Fate, reason string) {
	for same := range ByService(tasks) {
		same[0].Service.Sink.End(same, fate, reason)
	}
}

type callKey struct{}

// WithCall returns the context for user code that works on a batch. A function task has none.
// A pointer spares every call an allocation.
func WithCall(ctx context.Context, batch *[]*Task) context.Context {
	return context.WithValue(ctx, callKey{}, batch)
}

// CallOf returns the batch of the call that ctx belongs to, and whether there is such a call.
func CallOf(ctx context.Context) (batch []*Task, inCall bool) {
	tasks, inCall := ctx.Value(callKey{}).(*[]*Task)
	if tasks != nil {
		batch = *tasks
	}
	return batch, inCall
}

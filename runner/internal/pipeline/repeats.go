package pipeline

import (
	"context"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/keys"
	"github.com/postlude-dev/postlude/runner/internal/model"
)

// The caller of a commit that was stored only in part is told to try again. For an hour the whole
// fleet then drops the committed tasks that repeat an id, so that each service gets each task once.

func (p *Process) repeatsExpected() bool {
	return time.Now().Unix() < p.repeatsUntil.Load() || p.fleet.RepeatsExpected()
}

// expectRepeats claims the unique keys of the tasks that were stored, and starts the hour.
func (p *Process) expectRepeats(stored []*model.Task, announced bool) {
	ctx := context.Background() // The queue bounds each operation.
	for same := range model.ByService(stored) {
		pipelineOf(same[0]).keys.Reserve(ctx, same)
	}
	if p.repeatsUntil.Store(time.Now().Add(keys.RepeatWindow).Unix()); !announced {
		p.fleet.Beat(ctx)
	}
}

// makeRecognisable is [keys.MakeRecognisable] for the tasks of any services.
func (p *Process) makeRecognisable(tasks []*model.Task) (recognisable []*model.Task) {
	for same := range model.ByService(tasks) {
		recognisable = append(recognisable, keys.MakeRecognisable(same, &p.clock)...)
	}
	return recognisable
}

// findRepeats is [keys.Keys.Repeats] for the tasks of any services.
func findRepeats(recognisable []*model.Task) (repeats []*model.Task) {
	for same := range model.ByService(recognisable) {
		repeats = append(repeats, pipelineOf(same[0]).keys.Repeats(context.Background(), same)...)
	}
	return repeats
}

func without(tasks, some []*model.Task) []*model.Task {
	if len(some) == 0 {
		return tasks
	}
	left := make(map[*model.Task]bool, len(some))
	for _, t := range some {
		left[t] = true
	}
	return slices.DeleteFunc(slices.Clone(tasks), func(t *model.Task) bool { return left[t] })
}

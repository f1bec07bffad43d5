package pipeline

import (
	"context"
	"time"

	"github.com/postlude-dev/postlude/runner/internal/model"
	"github.com/postlude-dev/postlude/runner/internal/unique"
)

// Commit stores typed tasks on a disk or in Redis, and waits for the result.
//
// If one service's queue refuses its tasks, the others keep theirs, and the caller is
// told to try again. For an hour from then, the whole fleet drops committed tasks that
// repeat an id, so that each service gets the caller's next attempts once.
func (sh *Shared) Commit(tasks []*model.Task) error {
	stamp := func() int64 { return sh.Clock.Next(time.Now()) }
	expectRepeats := time.Now().Unix() < sh.repeatsUntil.Load() || sh.Fleet.RepeatsExpected()
	for same := range model.ByService(tasks) {
		if expectRepeats {
			unique.ByID(same, stamp)
		}
		if p := sh.Pipelines()[same[0].Service.Name]; p.sequencer != nil && sh.Queue.HasDurable() {
			p.sequencer.Committing(same)
		}
	}
	err := sh.Writer.Commit(tasks)
	if err == nil {
		return nil
	}
	stored, _ := model.Partition(tasks, func(t *model.Task) bool { return t.Stored })
	if len(stored) == 0 {
		return err
	}
	ctx := context.Background() // The queue bounds each operation.
	for same := range model.ByService(stored) {
		sh.Pipelines()[same[0].Service.Name].claims.Reserve(ctx, unique.ByID(same, stamp))
	}
	sh.repeatsUntil.Store(time.Now().Add(unique.RepeatWindow).Unix())
	if !expectRepeats {
		sh.Fleet.Beat(ctx)
	}
	return err
}

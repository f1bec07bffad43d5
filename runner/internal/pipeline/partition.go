package pipeline

import (
	"context"
	"slices"

	"github.com/postlude-dev/postlude/runner/internal/model"
)

// assignPartitions gives the tasks that have no partition the one of their payload. A task
// that does not decode, or at which the user's function panics, gets one of its own.
func (p *Pipeline) assignPartitions(tasks []*model.Task) {
	unassigned := func(t *model.Task) bool { return t.Partition == 0 }
	for slices.ContainsFunc(tasks, unassigned) {
		_ = p.process.caller.Call(context.Background(), p.Service.Name, func(context.Context) error { // It logs a panic.
			for ; len(tasks) > 0; tasks = tasks[1:] {
				if t := tasks[0]; unassigned(t) {
					t.Partition = model.PartitionOf("\x00" + t.ID)
					if name, ok := p.Service.Partition(t.Payload); ok {
						t.Partition = model.PartitionOf(name)
					}
				}
			}
			return nil
		})
	}
}

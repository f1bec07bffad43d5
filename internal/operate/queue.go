package operate

import (
	"context"

	"github.com/postlude-dev/postlude/runner"
)

// PurgeQueue deletes a service's waiting and scheduled tasks. With an error it returns how far it came.
func (f Fleet) PurgeQueue(ctx context.Context, service string, by Author) (Changed, error) {
	if err := by.validate(); err != nil {
		return Changed{}, err
	}
	status, err := f.Runner.Status(ctx)
	if err != nil {
		return Changed{}, err
	}
	if _, known := status.Services[service]; !known && !status.Queue.Stale {
		return Changed{}, unknown("service", service, status.Services)
	}
	n, err := f.Runner.PurgeQueue(ctx, service)
	f.Log.WarnContext(ctx, "queue changed by hand", "service", service, "action", "purge", "count", n, "who", by.Who, "why", by.Why)
	return Changed{Count: n}, err
}

// Found is the answer to a look-up. Its JSON is a published format.
type Found struct {
	Tasks []runner.Finding `json:"tasks"`
}

// Find says what became of the tasks with an order id, event id or task id.
func (f Fleet) Find(ctx context.Context, id string) (Found, error) {
	if id == "" {
		return Found{}, mistakef(ErrInvalid, "give an order id, an event id or a task id")
	}
	tasks, err := f.Runner.Find(ctx, id)
	return Found{Tasks: tasks}, err
}

package operate

import (
	"context"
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
	f.record(ctx, Change{Service: service, Action: "purge_queue", Count: n}, by)
	return Changed{Count: n}, err
}

package worker

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/postlude-dev/postlude/internal/operate"
	"github.com/postlude-dev/postlude/internal/outbox"
	"github.com/postlude-dev/postlude/internal/problem"
)

// relayedWithin is longer than a running relay leaves a row without reporting it.
const relayedWithin = time.Minute

// addOutbox adds the problem that no process relays the outbox, which no process can report.
func addOutbox(ctx context.Context, env *environment, status *operate.Status) {
	reported := slices.ContainsFunc(status.Problems, func(p problem.Problem) bool {
		return p.Code == problem.Outbox || p.Code == problem.OutboxRows || p.Code == problem.SharedOutbox
	})
	cfg, err := env.workersSettings()
	if err != nil || reported || status.Store.QueueStale || cfg.OutboxURL == "" || cfg.OutboxWriteOnly {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	at, _ := outbox.Locate(cfg.OutboxURL, cfg.OutboxTable, cfg.Namespace) // Loading has checked them.
	found := problem.Problem{Code: problem.Outbox, NeedsAction: true, Fix: "Start a worker that has APP_OUTBOX_URL."}
	switch rows, age, err := outbox.Waiting(ctx, at); {
	case err != nil && len(status.Processes) == 0:
		found.Message = "no process is running, and the outbox cannot be read: " + err.Error()
	case rows > 0 && len(status.Processes) == 0:
		found.Message = fmt.Sprintf("no process is running, so the outbox is not relayed; rows that wait: %d", rows)
	case rows > 0 && age >= relayedWithin:
		found.Message = fmt.Sprintf("no relay has taken the outbox's first row in %s; rows that wait: %d", roughly(age), rows)
	default:
		return
	}
	status.Problems = append(status.Problems, found)
	slices.SortStableFunc(status.Problems, problem.Compare)
}

package redisqueue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/hibiken/asynq"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

const taskType = "postlude:bundle"

// entryFormat is the form of a bundle's asynq task id: its tasks, its bytes, its
// oldest task's time, and a random number. The index needs nothing else.
const entryFormat = "%d-%d-%d-%x"

func entryID(b *backend.Bundle) string {
	return fmt.Sprintf(entryFormat, b.Tasks, len(b.Data), b.Oldest.UnixMilli(), rand.Uint64())
}

// describe returns what an id says of its bundle. A foreign id says nothing.
func describe(id string) backend.Entry {
	e := backend.Entry{ID: id}
	if fields := strings.Split(id, "-"); len(fields) == 4 {
		e.Tasks, e.Oldest = int(atoi(fields[0])), time.UnixMilli(atoi(fields[2]))
	}
	return e
}

func (q *queue) Put(ctx context.Context, bundles []*backend.Bundle) (rest []*backend.Bundle, err error) {
	var full error
	enqueued := map[string][]string{}
	for i, b := range bundles {
		id := entryID(b)
		if err = orFull(q.store(ctx, b, id)); errors.Is(err, backend.ErrFull) {
			rest, full = append(rest, b), err
		} else if err != nil {
			rest = append(rest, bundles[i:]...)
			break
		} else if !b.Ordered {
			enqueued[b.Service] = append(enqueued[b.Service], id)
		}
	}
	for service, ids := range enqueued {
		q.index(ctx, service, ids)
	}
	return rest, cmp.Or(err, full)
}

func (q *queue) store(ctx context.Context, b *backend.Bundle, id string) error {
	if err := q.list(ctx, b.Service); err != nil {
		return err
	}
	if err := q.admit(ctx, b.Service, len(b.Data), func(r backend.Room) error { return r.Admit(b.Replaces) }); err != nil {
		return err
	}
	if b.Ordered {
		return q.appendLog(ctx, b, id)
	}
	_, err := q.asynq.EnqueueContext(ctx, asynq.NewTask(taskType, b.Data),
		asynq.Queue(q.keys(b.Service).queue), asynq.TaskID(id), asynq.ProcessAt(b.Due),
		// Attempts are counted in the bundle, and a bundle may wait out any outage:
		// asynq must neither time it out nor archive it.
		asynq.MaxRetry(math.MaxInt32), asynq.Timeout(10*365*24*time.Hour))
	if errors.Is(err, asynq.ErrTaskIDConflict) {
		return nil // go-redis repeated a command whose answer was lost.
	}
	return err
}

package redisqueue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/hibiken/asynq"
	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

const taskType = "postlude:bundle"

// entryFormat is the form of a bundle's asynq task id: its tasks, its bytes, its
// oldest task's time, and a random number. The index needs nothing else.
const entryFormat = "%d-%d-%d-%x"

func entryID(b *backend.Bundle) string {
	return fmt.Sprintf(entryFormat, b.Tasks, len(b.Data), b.Oldest.UnixMilli(), rand.Uint64())
}

// describe fills in what an id says of its bundle. A foreign id says nothing.
func describe(b *backend.Bundle, id string) {
	var size, oldest int64
	var random uint64
	if _, err := fmt.Sscanf(id, entryFormat, &b.Tasks, &size, &oldest, &random); err == nil {
		b.Oldest = time.UnixMilli(oldest)
	}
}

func (q *queue) Put(ctx context.Context, bundles []*backend.Bundle) (rest []*backend.Bundle, err error) {
	var full error
	stored := map[string][]string{}
	for i, b := range bundles {
		var id string
		if id, err = q.enqueue(ctx, b); errors.Is(err, backend.ErrFull) {
			rest, full = append(rest, b), err
		} else if err != nil {
			rest = append(rest, bundles[i:]...)
			break
		} else {
			stored[b.Service] = append(stored[b.Service], id)
		}
	}
	for service, ids := range stored {
		q.index(ctx, service, ids)
	}
	return rest, cmp.Or(err, full)
}

func (q *queue) enqueue(ctx context.Context, b *backend.Bundle) (id string, _ error) {
	if err := q.announce(ctx, b.Service); err != nil {
		return "", err
	}
	if err := q.admit(ctx, b.Service, len(b.Data), b.Replaces); err != nil {
		return "", err
	}
	id = entryID(b)
	_, err := q.asynq.EnqueueContext(ctx, asynq.NewTask(taskType, b.Data),
		asynq.Queue(q.keys(b.Service).queue), asynq.TaskID(id), asynq.ProcessAt(b.Due),
		// Attempts are counted in the bundle, and a bundle may wait out any outage:
		// asynq must neither time it out nor archive it.
		asynq.MaxRetry(math.MaxInt32), asynq.Timeout(10*365*24*time.Hour))
	if errors.Is(err, asynq.ErrTaskIDConflict) {
		return id, nil // go-redis repeated a command whose answer was lost.
	}
	return id, err
}

// asynq counts bundles, not tasks, so an index beside it says how many tasks wait
// and since when. It serves only the status: a missed update loses no task.

// KEYS: index, totals, then each bundle's asynq key. ARGV: each bundle's id.
// Returns 0. A bundle that is already done is left out.
var indexScript = redis.NewScript(`
for i, id in ipairs(ARGV) do
	local tasks, bytes, oldest = string.match(id, "^(%d+)-(%d+)-(%-?%d+)-")
	if redis.call("EXISTS", KEYS[i + 2]) == 1 and redis.call("ZADD", KEYS[1], oldest, id) == 1 then
		redis.call("HINCRBY", KEYS[2], "tasks", tasks)
		redis.call("HINCRBY", KEYS[2], "bytes", bytes)
	end
end
return 0`)

// KEYS: index, totals. ARGV: a bundle's id. Returns 0.
var unindexScript = redis.NewScript(`
if redis.call("ZREM", KEYS[1], ARGV[1]) == 1 then
	local tasks, bytes = string.match(ARGV[1], "^(%d+)-(%d+)-")
	redis.call("HINCRBY", KEYS[2], "tasks", 0 - tasks)
	redis.call("HINCRBY", KEYS[2], "bytes", 0 - bytes)
end
return 0`)

func (q *queue) index(ctx context.Context, service string, ids []string) {
	k := q.keys(service)
	keys := []string{k.index(), k.totals()}
	for _, id := range ids {
		keys = append(keys, k.task(id))
	}
	_ = indexScript.Run(ctx, q.redis, keys, ids).Err()
}

func (q *queue) unindex(ctx context.Context, k keys, id string) error {
	return unindexScript.Run(ctx, q.redis, []string{k.index(), k.totals()}, id).Err()
}

// oldest returns the time of the service's oldest task. On the way it takes
// bundles that asynq no longer has out of the index.
func (q *queue) oldest(ctx context.Context, k keys) (time.Time, error) {
	for range 1000 {
		first, err := q.redis.ZRangeWithScores(ctx, k.index(), 0, 0).Result()
		if err != nil || len(first) == 0 {
			return time.Time{}, err
		}
		id, _ := first[0].Member.(string)
		if n, err := q.redis.Exists(ctx, k.task(id)).Result(); err != nil || n > 0 {
			return time.UnixMilli(int64(first[0].Score)), err
		}
		if err := q.unindex(ctx, k, id); err != nil {
			return time.Time{}, err
		}
	}
	return time.Time{}, nil
}

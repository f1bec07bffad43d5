package redisqueue

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/internal/problem"
	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// asynq counts bundles, not tasks, so an index beside it says how many tasks wait
// and since when. A missed update loses no task. A second index holds the bundles
// that are scheduled for later, until an audit finds that their time has come.

const (
	auditPage = 1000
	// lossShownFor is how long the status shows that Redis lost tasks.
	lossShownFor = time.Hour
)

// The scripts of this file begin with these KEYS.
func (k keys) indexKeys() []string { return []string{k.index(), k.totals(), k.scheduled()} }

const indexFunctions = `
local function unschedule(id)
	if redis.call("ZREM", KEYS[3], id) == 1 then redis.call("HINCRBY", KEYS[2], "scheduled", 0 - string.match(id, "^%d+")) end
end
local function unindex(id)
	if redis.call("ZREM", KEYS[1], id) == 0 then return 0 end
	local tasks, bytes = string.match(id, "^(%d+)-(%d+)-")
	redis.call("HINCRBY", KEYS[2], "tasks", 0 - tasks)
	redis.call("HINCRBY", KEYS[2], "bytes", 0 - bytes)
	unschedule(id)
	return tonumber(tasks)
end`

// Further KEYS: each bundle's asynq key. ARGV: the channel, the service, the time, then
// each bundle's id. Returns 0. A bundle that is already done is left out.
var indexScript = redis.NewScript(`
for i = 4, #ARGV do
	local id = ARGV[i]
	local tasks, bytes, oldest = string.match(id, "^(%d+)-(%d+)-(%-?%d+)-")
	if redis.call("EXISTS", KEYS[i]) == 1 and redis.call("ZADD", KEYS[1], oldest, id) == 1 then
		redis.call("HINCRBY", KEYS[2], "tasks", tasks)
		redis.call("HINCRBY", KEYS[2], "bytes", bytes)
		if tonumber(oldest) > tonumber(ARGV[3]) then
			redis.call("ZADD", KEYS[3], oldest, id)
			redis.call("HINCRBY", KEYS[2], "scheduled", tasks)
		end
	end
end
redis.pcall("PUBLISH", ARGV[1], ARGV[2])
return 0`)

// ARGV: a bundle's id. Returns its tasks.
var unindexScript = redis.NewScript(indexFunctions + ` return unindex(ARGV[1])`)

// Further KEYS: counts, asynq's pause key, its places. ARGV: the prefix of a bundle's
// key, the first and last rank to audit, the time, the count of lost tasks.
// Returns the fields of findings.
var auditScript = redis.NewScript(indexFunctions + `
local ids = redis.call("ZRANGE", KEYS[1], ARGV[2], ARGV[3])
if #ids == 0 then return {0, 0, 0, 0, 0} end
for _, id in ipairs(redis.call("ZRANGEBYSCORE", KEYS[3], "-inf", ARGV[4], "LIMIT", 0, 5000)) do unschedule(id) end
local removed, removedTasks, lost = 0, 0, 0
local nonePending = redis.call("EXISTS", KEYS[6]) == 0
for _, id in ipairs(ids) do
	local key = ARGV[1] .. id
	if redis.call("HEXISTS", key, "msg") == 0 then
		-- A bundle that was acknowledged is listed nowhere. One that Redis lost still is.
		local listed = redis.call("LREM", KEYS[6], -1, id) + redis.call("LREM", KEYS[7], -1, id)
		for i = 8, 10 do listed = listed + redis.call("ZREM", KEYS[i], id) end
		redis.call("DEL", key)
		local tasks = unindex(id)
		removed, removedTasks = removed + 1, removedTasks + tasks
		if listed > 0 then lost = lost + tasks end
	elseif nonePending and redis.call("HGET", key, "state") == "pending" then
		redis.call("LPUSH", KEYS[6], id) -- Redis lost the list.
	end
end
if lost > 0 then redis.call("HINCRBY", KEYS[4], ARGV[5], lost) end
return {removed, removedTasks, lost, redis.call("ZCARD", KEYS[1]), redis.call("EXISTS", KEYS[5])}`)

func (q *queue) index(ctx context.Context, service string, ids []string) {
	k := q.keys(service)
	keys := k.indexKeys()
	for _, id := range ids {
		keys = append(keys, k.task(id))
	}
	_ = indexScript.Run(ctx, q.redis, keys, append([]string{q.channel(), service, itoa(time.Now().UnixMilli())}, ids...)).Err()
}

func (q *queue) unindex(ctx context.Context, k keys, id string) error {
	return unindexScript.Run(ctx, q.redis, k.indexKeys(), id).Err()
}

// findings is the result of an audit.
type findings struct {
	// removed counts the entries whose bundles asynq no longer has, and removedTasks
	// their tasks. Of those, lost were neither delivered nor deleted on purpose.
	removed, removedTasks, lost int
	// left is the number of entries, or zero if none was in the range.
	left   int
	paused bool
}

// audit checks n entries of the index against asynq, from the given rank.
func (q *queue) audit(ctx context.Context, service string, from, n int) (findings, error) {
	k := q.keys(service)
	keys := append(append(k.indexKeys(), k.counts(), k.paused()), k.places()...)
	reply, err := auditScript.Run(ctx, q.redis, keys, k.task(""), from, from+n-1, time.Now().UnixMilli(), backend.CountLost).Int64Slice()
	if err != nil {
		return findings{}, err
	}
	found := findings{int(reply[0]), int(reply[1]), int(reply[2]), int(reply[3]), reply[4] == 1}
	q.reportLoss(ctx, service, found.lost)
	if found.paused {
		q.pauses.ReportFor(problem.Problem{
			Code: problem.CannotRead, Service: service, NeedsAction: true,
			Message: fmt.Sprintf("the asynq queue %q is paused, so no task is read", k.queue),
			Fix:     "Resume the queue, or delete the key " + k.paused() + ".",
		}, time.Minute)
	} else {
		q.pauses.Clear(problem.CannotRead, service)
	}
	return found, nil
}

func (q *queue) reportLoss(ctx context.Context, service string, tasks int) {
	if tasks == 0 {
		return
	}
	q.log.ErrorContext(ctx, "Redis lost queued tasks", "service", service, "tasks", tasks)
	q.problems.ReportFor(problem.Problem{
		Code: problem.TasksLost, Service: service, NeedsAction: true,
		Message: `Redis evicted or lost queued tasks; they are counted as dropped, with the reason "lost"`,
		Fix:     "Set maxmemory-policy to noeviction, and find out what else deletes keys.",
	}, lossShownFor)
}

// auditFrom audits from a rank, and goes on for as long as it removes entries. It
// returns the rank at which to continue.
func (q *queue) auditFrom(ctx context.Context, service string, from, n int) (next int, _ error) {
	for {
		found, err := q.audit(ctx, service, from, n)
		if from += n - found.removed; from >= found.left {
			return 0, err
		}
		if found.removed == 0 {
			return from, nil
		}
		n = auditPage
	}
}

// Maintain audits the next part of each index that this process has used.
func (q *queue) Maintain(ctx context.Context) error {
	var errs []error
	for service, use := range q.used() {
		next, err := q.auditFrom(ctx, service, int(use.auditAt.Load()), auditPage)
		use.auditAt.Store(int64(next))
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

// KEYS: index, log. Returns the lowest score of each, or "".
var headsScript = redis.NewScript(`
return {redis.call("ZRANGE", KEYS[1], 0, 0, "WITHSCORES")[2] or "", redis.call("ZRANGE", KEYS[2], 0, 0, "WITHSCORES")[2] or ""}`)

func (q *queue) Heads(ctx context.Context, service string) (backend.Heads, error) {
	k := q.keys(service)
	scores, err := headsScript.Run(ctx, q.redis, []string{k.index(), k.log()}).StringSlice()
	if err != nil {
		return backend.Heads{}, err
	}
	return backend.Heads{Queue: millis(scores[0]), Log: millis(scores[1])}, nil
}

func millis(score string) time.Time {
	if score == "" {
		return time.Time{}
	}
	return time.UnixMilli(atoi(score))
}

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

const auditPage = 1000

// KEYS: those of the index, counts, asynq's pause key, its places. ARGV: the prefix of a
// bundle's key, the first and last rank to audit, the time, the count of lost tasks, "1"
// if asynq's keys may be changed. Returns a census, then the fields of findings.
var auditScript = redis.NewScript(censusFunction + indexFunctions + `
local left = redis.call("ZCARD", KEYS[1])
if left == 0 then return census(KEYS[2], 0, 0, 0, 0, 0) end
for _, id in ipairs(redis.call("ZRANGEBYSCORE", KEYS[3], "-inf", ARGV[4], "LIMIT", 0, 5000)) do unschedule(id) end
local removed, lost = 0, 0
local function remove(id)
	removed = removed + 1
	return unindex(id)
end
local nonePending = redis.call("EXISTS", KEYS[6]) == 0
for _, id in ipairs(redis.call("ZRANGE", KEYS[1], ARGV[2], ARGV[3])) do
	local key = ARGV[1] .. id
	if ARGV[6] ~= "1" then
		if redis.call("EXISTS", key) == 0 then remove(id) end
	elseif redis.call("HEXISTS", key, "msg") == 0 then
		-- A bundle that was acknowledged is listed nowhere. One that Redis lost still is.
		local listed = redis.call("LREM", KEYS[6], -1, id) + redis.call("LREM", KEYS[7], -1, id)
		for i = 8, #KEYS do listed = listed + redis.call("ZREM", KEYS[i], id) end
		redis.call("DEL", key)
		local tasks = remove(id)
		if listed > 0 then lost = lost + tasks end
	elseif nonePending then
		-- Redis may have lost the list, and asynq drops ids from a long archive.
		local state = redis.call("HGET", key, "state")
		if state == "pending" then redis.call("LPUSH", KEYS[6], id) end
		if state == "archived" then redis.call("ZADD", KEYS[11], "NX", math.floor(ARGV[4] / 1000), id) end
	end
end
if lost > 0 then redis.call("HINCRBY", KEYS[4], ARGV[5], lost) end
return census(KEYS[2], removed, lost, left - removed, redis.call("EXISTS", KEYS[5]), redis.call("ZCARD", KEYS[11]))`)

// findings is the result of an audit.
type findings struct {
	// removed counts the entries whose bundles asynq no longer has. Of their
	// tasks, lost were neither delivered nor deleted on purpose.
	removed, lost int
	// left is the number of entries.
	left     int
	paused   bool
	archived int
}

// audit checks n entries of the index against asynq, from the given rank. Under an
// asynq that stores bundles in an unknown way, it changes only the index.
func (q *queue) audit(ctx context.Context, service string, from, n int) (findings, error) {
	k, known := q.keys(service), q.knowsLayout()
	if !known {
		q.reportUnknownAsynq()
	}
	keys := append(append(k.indexKeys(), k.counts(), k.paused()), k.places()...)
	reply, err := auditScript.Run(ctx, q.redis, keys, k.task(""), from, from+n-1, time.Now().UnixMilli(), backend.CountLost, known).Int64Slice()
	if err != nil {
		return findings{}, err
	}
	reply = q.noteCensus(ctx, service, reply)
	found := findings{int(reply[0]), int(reply[1]), int(reply[2]), reply[3] == 1, int(reply[4])}
	q.reportLoss(ctx, service, found.lost)
	q.reportHalt(service, found)
	return found, nil
}

// reportHalt shows or clears the problem that an operator has stopped tasks with asynq's own tools.
func (q *queue) reportHalt(service string, found findings) {
	k, p := q.keys(service), problem.Problem{Code: problem.CannotRead, Service: service, NeedsAction: true}
	switch {
	case found.paused:
		p.Message = fmt.Sprintf("the asynq queue %q is paused, so no task is read", k.queue)
		p.Fix = "Resume the queue, or delete the key " + k.paused() + "."
	case found.archived > 0:
		p.Message = fmt.Sprintf("the asynq queue %q has %d archived entries, whose tasks are not read", k.queue, found.archived)
		p.Fix = "Run them again with the asynq tool that archived them. To delete the whole backlog, run: worker queue purge " + service
	default:
		q.halts.Clear(p.Code, service)
		return
	}
	q.halts.ReportFor(p, time.Minute)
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

// Maintain compares the next part of each index with asynq, for the services that this process has met.
func (q *queue) Maintain(ctx context.Context) error {
	var errs []error
	for service, u := range q.used() {
		errs = append(errs, q.maintain(ctx, service, u))
	}
	return errors.Join(errs...)
}

func (q *queue) maintain(ctx context.Context, service string, u *use) (err error) {
	// An idle service costs one command, since a hosted Redis bills each.
	if k := q.keys(service); u.census.Load().tasks == 0 {
		if held, err := send(ctx, q.redis, redis.NewIntCmd(ctx, command("exists", append(k.places(), k.index(), k.log())...)...)).Result(); held == 0 {
			return err
		}
	}
	at := *u.upkeep.Load()
	defer u.upkeep.Store(&at)
	if at.audit, err = q.auditFrom(ctx, service, at.audit, auditPage); err != nil {
		return err
	}
	if at.search, err = q.indexMissed(ctx, service, at.search); err != nil || u.census.Load().tasks == 0 {
		return err
	}
	return q.list(ctx, service)
}

package redisqueue

import (
	"context"

	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// An ordered service's bundles are not on asynq, which can neither sort them nor
// leave one in its place. They are in a hash, and a sorted set orders their ids.

// The scripts of this file take these KEYS.
func (k keys) logKeys() []string { return []string{k.log(), k.logData(), k.totals(), k.counts()} }

// log adds an entry, unless it is there.
const logFunction = `
local function log(id, oldest, tasks, data)
	if redis.call("ZADD", KEYS[1], oldest, id) == 0 then return end
	redis.call("HSET", KEYS[2], id, data)
	redis.call("HINCRBY", KEYS[3], "log-tasks", tasks)
	redis.call("HINCRBY", KEYS[3], "log-bytes", #data)
end`

// ARGV: those of [logFunction], the channel, the service. Returns a census.
var appendLogScript = redis.NewScript(censusFunction + logFunction + `
log(unpack(ARGV, 1, 4))
redis.pcall("PUBLISH", ARGV[5], ARGV[6])
return census(KEYS[3])`)

// unlog removes an entry. It returns its tasks, or nil if it was gone, and whether Redis had lost its data.
const unlogFunction = `
local function unlog(id)
	if redis.call("ZREM", KEYS[1], id) == 0 then return nil end
	local tasks, bytes = string.match(id, "^(%d+)-(%d+)-")
	redis.call("HINCRBY", KEYS[3], "log-tasks", 0 - tasks)
	redis.call("HINCRBY", KEYS[3], "log-bytes", 0 - bytes)
	return tasks, redis.call("HDEL", KEYS[2], id) == 0
end`

// ARGV: the count of lost tasks, then ids. Returns the tasks whose data Redis had lost.
var deleteLogScript = redis.NewScript(unlogFunction + `
local lost = 0
for i = 2, #ARGV do
	local tasks, noData = unlog(ARGV[i])
	if noData then lost = lost + tasks end
end
if lost > 0 then redis.call("HINCRBY", KEYS[4], ARGV[1], lost) end
return lost`)

func (q *queue) appendLog(ctx context.Context, b *backend.Bundle, id string) error {
	reply, err := appendLogScript.Run(ctx, q.redis, q.keys(b.Service).logKeys(), id, b.Oldest.UnixMilli(), b.Tasks, b.Data, q.channel(), b.Service).Int64Slice()
	if err == nil {
		q.noteCensus(ctx, b.Service, reply)
	}
	return err
}

func (q *queue) Entries(ctx context.Context, service string, limit int) ([]backend.Entry, error) {
	ids, err := send(ctx, q.redis, redis.NewStringSliceCmd(ctx, "zrange", q.keys(service).log(), 0, limit-1)).Result()
	entries := make([]backend.Entry, len(ids))
	for i, id := range ids {
		entries[i] = describe(id)
	}
	return entries, err
}

func (q *queue) Fetch(ctx context.Context, service string, ids []string) ([][]byte, error) {
	values, err := send(ctx, q.redis, redis.NewSliceCmd(ctx, command("hmget", append([]string{q.keys(service).logData()}, ids...)...)...)).Result()
	data := make([][]byte, len(ids))
	for i, v := range values {
		if text, found := v.(string); found {
			data[i] = []byte(text)
		}
	}
	return data, err
}

func (q *queue) Delete(ctx context.Context, service string, ids []string) error {
	lost, err := deleteLogScript.Run(ctx, q.redis, q.keys(service).logKeys(), append([]string{backend.CountLost}, ids...)).Int()
	q.reportLoss(ctx, service, lost)
	return err
}

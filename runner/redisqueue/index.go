package redisqueue

import (
	"context"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// asynq counts bundles, not tasks, so an index beside it says how many tasks wait
// and since when. An unindexed bundle is still sent, but status, limits and key expiry
// miss it until the next upkeep. A second index holds the bundles that are scheduled
// for later, until an audit finds that their time has come.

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
// each bundle's id. Returns a census. A bundle that is already done is left out.
var indexScript = redis.NewScript(censusFunction + `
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
return census(KEYS[2])`)

// ARGV: a bundle's id. Returns its tasks.
var unindexScript = redis.NewScript(indexFunctions + ` return unindex(ARGV[1])`)

func (q *queue) index(ctx context.Context, service string, ids []string) {
	k := q.keys(service)
	keys := k.indexKeys()
	for _, id := range ids {
		keys = append(keys, k.task(id))
	}
	args := append([]string{q.channel(), service, itoa(time.Now().UnixMilli())}, ids...)
	if reply, err := indexScript.Run(ctx, q.redis, keys, args).Int64Slice(); err == nil { // Otherwise indexMissed finds them.
		q.noteCensus(ctx, service, reply)
	}
}

const (
	// missedPage is how many entries of each of asynq's places one script compares with the index.
	missedPage = 1000
	// missedPages bounds the pages of one upkeep.
	missedPages = 20
)

// KEYS: index, then asynq's places. ARGV: the first and last rank of a page. Returns the
// unindexed ids of the page, the unindexed ids that are leased, and "more" if later pages hold others.
var missedScript = redis.NewScript(`
local function unindexed(ids, found)
	for _, id in ipairs(ids) do
		if string.match(id, "^%d+%-%d+%-%-?%d+%-") and not redis.call("ZSCORE", KEYS[1], id) then found[#found + 1] = id end
	end
	return found
end
local longest = redis.call("LLEN", KEYS[2])
local surplus = longest + redis.call("LLEN", KEYS[3]) - redis.call("ZCARD", KEYS[1])
for i = 5, #KEYS do
	local n = redis.call("ZCARD", KEYS[i])
	surplus, longest = surplus + n, math.max(longest, n)
end
if surplus <= 0 then return {{}, {}, {}} end
local waiting = unindexed(redis.call("LRANGE", KEYS[2], ARGV[1], ARGV[2]), {})
for i = 5, #KEYS do unindexed(redis.call("ZRANGE", KEYS[i], ARGV[1], ARGV[2]), waiting) end
local leased = unindexed(redis.call("LRANGE", KEYS[3], 0, -1), {})
return {waiting, leased, surplus > #waiting + #leased and longest > ARGV[2] + 1 and {"more"} or {}}`)

// search is how far indexMissed has come with a service.
type search struct {
	rank   int
	leased []string // the unindexed leased bundles at the last upkeep
}

// indexMissed indexes the bundles of writes that timed out, or whose process was killed.
// It looks for them only while asynq lists more bundles than the index.
func (q *queue) indexMissed(ctx context.Context, service string, last search) (search, error) {
	k, next := q.keys(service), search{rank: last.rank}
	for range missedPages {
		reply, err := missedScript.Run(ctx, q.redis, append([]string{k.index()}, k.places()...), next.rank, next.rank+missedPage-1).Slice()
		if err != nil {
			return next, err
		}
		missed := texts(reply[0])
		next.leased = texts(reply[1])
		// A bundle leaves the index just before it is acknowledged, so a leased one must be seen twice.
		for _, id := range next.leased {
			if slices.Contains(last.leased, id) {
				missed = append(missed, id)
			}
		}
		if len(missed) > 0 {
			q.index(ctx, service, missed)
		}
		if next.rank += missedPage; len(texts(reply[2])) == 0 {
			next.rank = 0
			break
		}
	}
	return next, nil
}

// texts reads an array of strings in a script's reply.
func texts(reply any) []string {
	texts, _ := redis.NewCmdResult(reply, nil).StringSlice() // Our scripts return nothing else.
	return texts
}

func (q *queue) unindex(ctx context.Context, k keys, id string) error {
	return unindexScript.Run(ctx, q.redis, k.indexKeys(), id).Err()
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

package redisqueue

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// The scripts for dead letters all take the KEYS: letter ids, letters, totals.
func (k keys) dead() []string { return []string{k.letterIDs(), k.letters(), k.totals()} }

const removeLetter = `
local function remove(id)
	if redis.call("ZREM", KEYS[1], id) == 0 then return 0 end
	redis.call("HINCRBY", KEYS[3], "dead-bytes", 0 - redis.call("HSTRLEN", KEYS[2], id))
	redis.call("HDEL", KEYS[2], id)
	return 1
end`

// ARGV: the first id not expired, the most letters, the most bytes, then id and
// data of each new letter. Returns how many expired and how many were evicted.
// It expires a bounded number, so as not to block Redis; the next call continues.
var addLettersScript = redis.NewScript(removeLetter + `
for i = 4, #ARGV, 2 do
	if redis.call("ZADD", KEYS[1], 0, ARGV[i]) == 1 then
		redis.call("HSET", KEYS[2], ARGV[i], ARGV[i + 1])
		redis.call("HINCRBY", KEYS[3], "dead-bytes", #ARGV[i + 1])
	end
end
local expired, evicted = 0, 0
for _, id in ipairs(redis.call("ZRANGEBYLEX", KEYS[1], "-", "(" .. ARGV[1], "LIMIT", 0, 5000)) do
	expired = expired + remove(id)
end
while true do
	local n = redis.call("ZCARD", KEYS[1])
	local bytes = tonumber(redis.call("HGET", KEYS[3], "dead-bytes") or 0)
	if n == 0 or n <= tonumber(ARGV[2]) and bytes <= tonumber(ARGV[3]) then return {expired, evicted} end
	evicted = evicted + remove(redis.call("ZRANGE", KEYS[1], 0, 0)[1])
end`)

// ARGV: ids. Returns how many were there.
var removeScript = redis.NewScript(removeLetter + `
local n = 0
for _, id in ipairs(ARGV) do n = n + remove(id) end
return n`)

// ARGV: the id to start below, the most letters. Returns id and data of each.
var lettersScript = redis.NewScript(`
local page = {}
for _, id in ipairs(redis.call("ZREVRANGEBYLEX", KEYS[1], "(" .. ARGV[1], "-", "LIMIT", 0, ARGV[2])) do
	page[#page + 1] = id
	page[#page + 1] = redis.call("HGET", KEYS[2], id) or ""
end
return page`)

func (q *queue) AddLetters(ctx context.Context, service string, letters []backend.Letter) (backend.Trimmed, error) {
	args := []string{backend.FirstID(time.Now()), strconv.Itoa(backend.MaxLetters), strconv.Itoa(backend.MaxLetterBytes)}
	size := 0
	for _, l := range letters {
		args, size = append(args, l.ID, string(l.Data)), size+len(l.Data)
	}
	err := q.list(ctx, service)
	if err == nil && size > 0 {
		err = q.admit(ctx, service, size, backend.Room.AdmitRecords)
	}
	if err != nil {
		return backend.Trimmed{}, err
	}
	n, err := addLettersScript.Run(ctx, q.redis, q.keys(service).dead(), args).Int64Slice()
	if err != nil {
		return backend.Trimmed{}, orFull(err)
	}
	return backend.Trimmed{Expired: int(n[0]), Evicted: int(n[1])}, nil
}

func (q *queue) Letters(ctx context.Context, service, before string, limit int) (letters []backend.Letter, _ error) {
	page, err := lettersScript.Run(ctx, q.redis, q.keys(service).dead(), before, limit).StringSlice()
	for pair := range slices.Chunk(page, 2) {
		letters = append(letters, backend.Letter{ID: pair[0], Data: []byte(pair[1])})
	}
	return letters, err
}

func (q *queue) Remove(ctx context.Context, service string, ids []string) (int, error) {
	return removeScript.Run(ctx, q.redis, q.keys(service).dead(), ids).Int()
}

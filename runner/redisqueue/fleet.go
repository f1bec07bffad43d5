package redisqueue

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

const historyPage = 2000

// KEYS: a hash of "expiry note". ARGV: an id, its note, its ttl in
// milliseconds. Returns each id and its note.
var announceScript = redis.NewScript(despiteOOM + `
local time = redis.call("TIME")
local now = time[1] * 1000 + math.floor(time[2] / 1000)
if ARGV[2] == "" then
	redis.call("HDEL", KEYS[1], ARGV[1])
else
	redis.call("HSET", KEYS[1], ARGV[1], string.format("%d ", now + ARGV[3]) .. ARGV[2])
end
local all, live = redis.call("HGETALL", KEYS[1]), {}
for i = 1, #all, 2 do
	local expiry, note = string.match(all[i + 1], "^(%d+) (.*)")
	if tonumber(expiry) < now then
		redis.call("HDEL", KEYS[1], all[i])
	else
		live[#live + 1] = all[i]
		live[#live + 1] = note
	end
end
return live`)

// KEYS: a list of "expiry block", oldest first; its size. ARGV: a new entry, the time,
// the most bytes, the ttl in milliseconds. Returns 0.
var appendHistoryScript = redis.NewScript(`
if redis.call("RPUSH", KEYS[1], ARGV[1]) == 1 then redis.call("DEL", KEYS[2]) end
local size = redis.call("INCRBY", KEYS[2], #ARGV[1])
for _ = 1, 1000 do
	local first = redis.call("LINDEX", KEYS[1], 0)
	if not first or size <= tonumber(ARGV[3]) and tonumber(string.match(first, "^%d+")) > tonumber(ARGV[2]) then break end
	redis.call("LPOP", KEYS[1])
	size = redis.call("DECRBY", KEYS[2], #first)
end
redis.call("PEXPIRE", KEYS[1], ARGV[4])
redis.call("PEXPIRE", KEYS[2], ARGV[4])
return 0`)

func (q *queue) Announce(ctx context.Context, process string, note []byte, ttl time.Duration) (map[string][]byte, error) {
	return q.post(ctx, q.processes(), process, note, ttl)
}

func (q *queue) Erasures(ctx context.Context, id string, record []byte, ttl time.Duration) (map[string][]byte, error) {
	return q.post(ctx, q.erasures(), id, record, ttl)
}

// post stores a note in a hash, and returns all that are there.
func (q *queue) post(ctx context.Context, key, id string, note []byte, ttl time.Duration) (map[string][]byte, error) {
	live, err := announceScript.Run(ctx, q.redis, []string{key}, id, note, ttl.Milliseconds()).StringSlice()
	notes := map[string][]byte{}
	for pair := range slices.Chunk(live, 2) {
		notes[pair[0]] = []byte(pair[1])
	}
	return notes, err
}

// historyService gives a history a hash tag of its own.
func historyService(name string) string { return "history-" + name }

func (q *queue) AppendHistory(ctx context.Context, name string, block []byte, keep time.Duration) error {
	room, err := q.room(ctx, historyService(name))
	if err != nil || room.Low() {
		return err
	}
	limit := int64(backend.MaxHistoryBytes)
	if room.Reserve > 0 { // A small Redis keeps its room for tasks.
		limit = min(limit, room.Reserve/4)
	}
	k, now := q.keys(historyService(name)), time.Now()
	entry := append([]byte(itoa(now.Add(keep).UnixMilli())+" "), block...)
	return orFull(appendHistoryScript.Run(ctx, q.redis, []string{k.history(), k.historySize()}, entry, now.UnixMilli(), limit, keep.Milliseconds()).Err())
}

// ScanHistory reads from the newest end, so that a new block makes it repeat one rather than miss one.
func (q *queue) ScanHistory(ctx context.Context, name string, visit func([]byte)) error {
	for end := int64(-1); ; end -= historyPage {
		page, err := send(ctx, q.redis, redis.NewStringSliceCmd(ctx, "lrange", q.keys(historyService(name)).history(), end-historyPage+1, end)).Result()
		for _, entry := range page {
			if expiry, block, _ := strings.Cut(entry, " "); atoi(expiry) > time.Now().UnixMilli() {
				visit([]byte(block))
			}
		}
		if len(page) < historyPage {
			return err
		}
	}
}

package redisqueue

import (
	"context"
	"errors"

	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// An id describes its bundle, so a replacement gets a new one.

// KEYS: those of the index, asynq's places, then the old bundle's key and the new one's. ARGV: the old id,
// the new id, the message's field, the new message. Returns 1, or 0 if the old bundle is leased or gone.
var replaceScript = redis.NewScript(despiteOOM + indexFunctions + `
local old, new = KEYS[#KEYS - 1], KEYS[#KEYS]
if redis.call("ZSCORE", KEYS[6], ARGV[1]) or redis.call("EXISTS", old) == 0 then return 0 end
local listed = false
for place = 7, #KEYS - 2 do
	local score = redis.call("ZSCORE", KEYS[place], ARGV[1])
	if score then
		redis.call("ZADD", KEYS[place], score, ARGV[2])
		redis.call("ZREM", KEYS[place], ARGV[1])
		listed = true
	end
end
if not listed then
	if redis.call("LINSERT", KEYS[4], "BEFORE", ARGV[1], ARGV[2]) <= 0 then return 0 end
	redis.call("LREM", KEYS[4], 1, ARGV[1])
end
redis.call("RENAME", old, new)
redis.call("HSET", new, ARGV[3], ARGV[4])
unindex(ARGV[1])
return 1`)

// KEYS: those of the log. ARGV: the old id, then those of [logFunction]. Returns 1, or 0 if the old entry is gone.
var replaceLogScript = redis.NewScript(unlogFunction + logFunction + `
if not unlog(ARGV[1]) then return 0 end
log(unpack(ARGV, 2))
return 1`)

func (q *queue) Scan(ctx context.Context, service string, visit func(*backend.Bundle, backend.Replace) error) error {
	if _, err := q.indexMissed(ctx, service, search{}); err != nil {
		return err
	}
	added := map[string]bool{} // the replacements, which the walk may come to
	for _, s := range q.shelves(ctx, service) {
		replacer := func(id string) backend.Replace {
			return func(with *backend.Bundle) (bool, error) {
				if with == nil {
					deleted, err := s.remove([]string{id}).StringSlice()
					return len(deleted) > 0, err
				}
				newID := entryID(with)
				added[newID] = true
				return s.replace(ctx, service, id, newID, with)
			}
		}
		err := q.walk(ctx, s.key, func(ids []string) error {
			data, err := s.fetch(ids)
			for i := 0; err == nil && i < len(ids); i++ {
				if e := describe(ids[i]); data[i] != nil && !added[e.ID] {
					b := &backend.Bundle{Service: service, Data: data[i], Tasks: e.Tasks, Oldest: e.Oldest, Ordered: s.key == q.keys(service).log()}
					err = visit(b, replacer(e.ID))
				}
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// replaceQueued replaces a bundle on asynq.
func (q *queue) replaceQueued(ctx context.Context, service, id, newID string, with *backend.Bundle) (bool, error) {
	k := q.keys(service)
	message, err := q.redis.HGet(ctx, k.task(id), messageField).Bytes()
	if errors.Is(err, redis.Nil) {
		return false, nil
	}
	if err == nil {
		message, err = withBundle(message, id, newID, with.Data)
	}
	if err != nil {
		return false, err
	}
	keys := append(append(k.indexKeys(), k.places()...), k.task(id), k.task(newID))
	replaced, err := replaceScript.Run(ctx, q.redis, keys, id, newID, messageField, message).Bool()
	if replaced {
		q.index(ctx, service, []string{newID})
	}
	return replaced, err
}

func (q *queue) replaceLogged(ctx context.Context, service, id, newID string, with *backend.Bundle) (bool, error) {
	return replaceLogScript.Run(ctx, q.redis, q.keys(service).logKeys(), id, newID, with.Oldest.UnixMilli(), with.Tasks, with.Data).Bool()
}

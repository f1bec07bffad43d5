package redisqueue

import (
	"context"
	"slices"

	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// KEYS: those of the index, then asynq's places. ARGV: the prefix of a bundle's key,
// then ids. Returns the ids of the bundles that it deleted, which are not the leased ones.
var purgeScript = redis.NewScript(indexFunctions + `
local deleted = {}
for i = 2, #ARGV do
	local id = ARGV[i]
	if not redis.call("ZSCORE", KEYS[6], id) then
		local listed = 0
		for place = 7, #KEYS do listed = listed + redis.call("ZREM", KEYS[place], id) end
		if listed == 0 then listed = redis.call("LREM", KEYS[4], -1, id) end
		if listed + redis.call("DEL", ARGV[1] .. id) > 0 then deleted[#deleted + 1] = id end
		unindex(id)
	end
end
return deleted`)

// KEYS: those of the log. ARGV: ids. Returns the ids that it deleted.
var purgeLogScript = redis.NewScript(unlogFunction + `
local deleted = {}
for _, id in ipairs(ARGV) do
	if unlog(id) then deleted[#deleted + 1] = id end
end
return deleted`)

// A shelf is a sorted set of bundles' ids, with the ways to read, delete and replace those bundles.
type shelf struct {
	key     string
	fetch   func(ids []string) ([][]byte, error)
	remove  func(ids []string) *redis.Cmd
	replace func(ctx context.Context, service, id, newID string, with *backend.Bundle) (bool, error)
}

func (q *queue) shelves(ctx context.Context, service string) []shelf {
	k := q.keys(service)
	return []shelf{{
		key:   k.index(),
		fetch: func(ids []string) ([][]byte, error) { return q.payloads(ctx, k, ids) },
		remove: func(ids []string) *redis.Cmd {
			return purgeScript.Run(ctx, q.redis, append(k.indexKeys(), k.places()...), append([]string{k.task("")}, ids...))
		},
		replace: q.replaceQueued,
	}, {
		key:     k.log(),
		fetch:   func(ids []string) ([][]byte, error) { return q.Fetch(ctx, service, ids) },
		remove:  func(ids []string) *redis.Cmd { return purgeLogScript.Run(ctx, q.redis, k.logKeys(), ids) },
		replace: q.replaceLogged,
	}}
}

func (q *queue) Purge(ctx context.Context, service string, purged func(*backend.Bundle)) error {
	if _, err := q.indexMissed(ctx, service, search{}); err != nil {
		return err
	}
	for _, s := range q.shelves(ctx, service) {
		err := q.walk(ctx, s.key, func(ids []string) error {
			data, err := s.fetch(ids)
			if err != nil {
				return err
			}
			deleted, err := s.remove(ids).StringSlice()
			for _, id := range deleted {
				e := describe(id)
				purged(&backend.Bundle{Service: service, Data: data[slices.Index(ids, id)], Tasks: e.Tasks, Oldest: e.Oldest})
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// walk passes the ids on a shelf to visit, a page at a time and lowest first.
// It misses none that stays there, whatever else is removed meanwhile.
func (q *queue) walk(ctx context.Context, key string, visit func(ids []string) error) error {
	// A page begins at the last one's highest score, and leaves out the visited members of that score.
	page, visited := redis.ZRangeBy{Min: "-inf", Max: "+inf"}, map[string]bool{}
	for {
		page.Count = int64(len(visited) + backend.PurgeAtOnce)
		members, err := q.redis.ZRangeByScore(ctx, key, &page).Result()
		ids := slices.DeleteFunc(slices.Clone(members), func(id string) bool { return visited[id] })
		if err != nil || len(ids) == 0 {
			return err
		}
		ids = ids[:min(len(ids), backend.PurgeAtOnce)]
		if err := visit(ids); err != nil {
			return err
		}
		last := ids[len(ids)-1]
		page.Min = itoa(describe(last).Oldest.UnixMilli())
		clear(visited)
		for _, id := range members[:slices.Index(members, last)+1] {
			if describe(id).Oldest.Equal(describe(last).Oldest) {
				visited[id] = true
			}
		}
	}
}

// payloads returns the data of each bundle on asynq, or nil for one that is gone.
func (q *queue) payloads(ctx context.Context, k keys, ids []string) ([][]byte, error) {
	pipe, messages := q.redis.Pipeline(), make([]*redis.SliceCmd, len(ids))
	for i, id := range ids {
		messages[i] = send(ctx, pipe, redis.NewSliceCmd(ctx, "hmget", k.task(id), messageField))
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return nil, err
	}
	data := make([][]byte, len(ids))
	for i, cmd := range messages {
		message, _ := cmd.Val()[0].(string)
		data[i] = payload([]byte(message))
	}
	return data, nil
}

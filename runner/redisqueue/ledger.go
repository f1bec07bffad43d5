package redisqueue

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/postlude-dev/postlude/runner/internal/backend"
)

// KEYS: counts, totals, writer. ARGV: the delta's number, the last error and its
// time, then name and amount of each count. Returns 0.
var addScript = redis.NewScript(`
if redis.call("GET", KEYS[3]) == ARGV[1] then return 0 end
redis.call("SET", KEYS[3], ARGV[1], "EX", 3600)
if ARGV[2] ~= "" then redis.call("HSET", KEYS[2], "error", ARGV[2], "error-at", ARGV[3]) end
for i = 4, #ARGV, 2 do redis.call("HINCRBY", KEYS[1], ARGV[i], ARGV[i + 1]) end
return 0`)

// KEYS: one for each key. ARGV: their ttl in milliseconds, then a version for each.
// Returns the versions after the change.
var advanceScript = redis.NewScript(`
local latest = {}
for i, key in ipairs(KEYS) do
	local version, old = ARGV[i + 1], redis.call("GET", key)
	if old and tonumber(old) > tonumber(version) then version = old end
	redis.call("SET", key, version, "PX", ARGV[1])
	latest[i] = version
end
return latest`)

func itoa(n int64) string { return strconv.FormatInt(n, 10) }

// atoi reads a number that Redis keeps for us; one that is missing is zero.
func atoi(s string) int64 {
	n, _ := strconv.ParseInt(s, 10, 64)
	return n
}

func (q *queue) Add(ctx context.Context, d backend.Delta) error {
	if err := q.announce(ctx, d.Service); err != nil {
		return err
	}
	args := []string{itoa(d.Seq), d.LastError, itoa(d.LastErrorAt.UnixMilli())}
	for name, n := range d.Counts {
		args = append(args, name, itoa(n))
	}
	k := q.keys(d.Service)
	return addScript.Run(ctx, q.redis, []string{k.counts(), k.totals(), k.writer(d.Writer)}, args).Err()
}

func (q *queue) Accounts(ctx context.Context) (map[string]backend.Account, error) {
	services, err := q.redis.SMembers(ctx, q.services()).Result()
	if err != nil {
		return nil, err
	}
	accounts := make(map[string]backend.Account, len(services))
	for _, service := range services {
		if accounts[service], err = q.account(ctx, q.keys(service)); err != nil {
			return nil, err
		}
	}
	return accounts, nil
}

func (q *queue) account(ctx context.Context, k keys) (backend.Account, error) {
	oldest, err := q.oldest(ctx, k)
	if err != nil {
		return backend.Account{}, err
	}
	pipe := q.redis.Pipeline()
	counts, totalsCmd, letters := pipe.HGetAll(ctx, k.counts()), pipe.HGetAll(ctx, k.totals()), pipe.ZCard(ctx, k.letterIDs())
	if _, err := pipe.Exec(ctx); err != nil {
		return backend.Account{}, err
	}
	totals := totalsCmd.Val()
	a := backend.Account{
		Counts: map[string]int64{}, LastError: totals["error"],
		Tasks: atoi(totals["tasks"]) + atoi(totals["log-tasks"]), Bytes: atoi(totals["bytes"]) + atoi(totals["log-bytes"]),
		Oldest: oldest, Letters: letters.Val(),
	}
	if a.LastError != "" {
		a.LastErrorAt = time.UnixMilli(atoi(totals["error-at"]))
	}
	for name, n := range counts.Val() {
		a.Counts[name] = atoi(n)
	}
	return a, nil
}

func (q *queue) Advance(ctx context.Context, service string, versions map[string]int64, ttl time.Duration) (map[string]int64, error) {
	k, names := q.keys(service), slices.Collect(maps.Keys(versions))
	keys, args := make([]string, len(names)), []string{itoa(ttl.Milliseconds())}
	for i, name := range names {
		keys[i], args = k.version(name), append(args, itoa(versions[name]))
	}
	stored, err := advanceScript.Run(ctx, q.redis, keys, args).StringSlice()
	latest := make(map[string]int64, len(stored))
	for i, version := range stored {
		latest[names[i]] = atoi(version)
	}
	return latest, err
}

package redisqueue

import (
	"context"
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

func itoa(n int64) string { return strconv.FormatInt(n, 10) }

// atoi reads a number that Redis keeps for us; one that is missing is zero.
func atoi(s string) int64 {
	n, _ := strconv.ParseInt(s, 10, 64)
	return n
}

func (q *queue) Add(ctx context.Context, d backend.Delta) error {
	if err := q.list(ctx, d.Service); err != nil {
		return err
	}
	args := []string{itoa(d.Seq), d.LastError, itoa(d.LastErrorAt.UnixMilli())}
	for name, n := range d.Counts {
		args = append(args, name, itoa(n))
	}
	k := q.keys(d.Service)
	return orFull(addScript.Run(ctx, q.redis, []string{k.counts(), k.totals(), k.writer(d.Writer)}, args).Err())
}

func (q *queue) Accounts(ctx context.Context) (map[string]backend.Account, error) {
	services, err := q.redis.SMembers(ctx, q.services()).Result()
	if err != nil {
		return nil, err
	}
	accounts := make(map[string]backend.Account, len(services))
	for _, service := range services {
		if accounts[service], err = q.account(ctx, service); err != nil {
			return nil, err
		}
	}
	return accounts, nil
}

func (q *queue) account(ctx context.Context, service string) (backend.Account, error) {
	_, _ = q.auditFrom(ctx, service, 0, 1) // The figures can be read even where Redis takes no writes.
	heads, err := q.Heads(ctx, service)
	if err != nil {
		return backend.Account{}, err
	}
	k, pipe := q.keys(service), q.redis.Pipeline()
	counts := send(ctx, pipe, redis.NewMapStringStringCmd(ctx, "hgetall", k.counts()))
	totalsCmd := send(ctx, pipe, redis.NewMapStringStringCmd(ctx, "hgetall", k.totals()))
	letters := send(ctx, pipe, redis.NewIntCmd(ctx, "zcard", k.letterIDs()))
	if _, err := pipe.Exec(ctx); err != nil {
		return backend.Account{}, err
	}
	totals := totalsCmd.Val()
	a := backend.Account{
		Counts: map[string]int64{}, LastError: totals["error"],
		Tasks: atoi(totals["tasks"]) + atoi(totals["log-tasks"]), Bytes: atoi(totals["bytes"]) + atoi(totals["log-bytes"]),
		Scheduled: atoi(totals["scheduled"]), Letters: letters.Val(),
	}
	a.Tasks -= a.Scheduled
	a.SetOldest(heads)
	if a.LastError != "" {
		a.LastErrorAt = time.UnixMilli(atoi(totals["error-at"]))
	}
	for name, n := range counts.Val() {
		a.Counts[name] = atoi(n)
	}
	return a, nil
}
